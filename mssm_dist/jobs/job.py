"""The public `Job`: one model for each channel of a study."""

import os
from typing import TYPE_CHECKING

from mssm_dist.errors import InputError
from mssm_dist.jobs.cluster.progress import Reporter
from mssm_dist.jobs.job_file import read_settings
from mssm_dist.jobs.settings import JobSettings

if TYPE_CHECKING:
    from distributed import Client

    from mssm_dist.head.results import Results
    from mssm_dist.jobs.handle import JobHandle


class Job(JobSettings):
    """A request to fit the same model to each channel of a study.

    A job is frozen data, and making one fits nothing. `run` fits it and waits, and `submit` hands
    it to a Dask scheduler. An unknown key, or a value of the wrong type, raises InputError.

    Parameters
    ----------
    study : str or path
        The study, from `import_study`.
    output : str or path
        The results store to write.
    formula : str, list of str or dict, optional
        As in `fit`, with `eeg` for the channel's signal and `series` for the trial. With `overlap`,
        it may be a dictionary with a formula for each event's name, or pattern of names.
    predictors : str or list of str, optional
        In place of `formula`, the columns for which `suggest_formula` writes one. `ar1` is then
        "estimate" by default, if the family allows it. `Results.job` has the formula.
    subject, item : str, optional
        With `predictors`, the columns of the subjects and the stimuli, as in `suggest_formula`.
    channels : str or list of str, optional
        Names, or ranges such as "FP1..CPZ". All by default.
    family : str, dict, family or likelihood, default "gaussian"
        As in `fit`. A family with settings may be a dictionary: {"name": "scaled_t", "df": 4}.
        Give a likelihood of your own as an instance or as an import path, "module:Class".
        `submit` takes only the path.
    link, weights, event, select, ar1, method, solver
        As in `fit`.
    series, time : optional
        The study fixes these. If they are given, they must be the study's.
    strategy : {"auto", "channels", "sharded"}
        "channels" fits each channel as one task, and "sharded" spreads each fit over the workers.
        "auto" shards a fit that is too large for one worker, or slow while workers would be idle.
    smoothing : {"channel", "shared"}
        "channel" estimates λ and ρ for each channel. "shared" estimates one set from all channels,
        which gives every channel the same estimator. It needs the family "gaussian".
    overlap : bool, default False
        Fit the recording as the sum of the responses to all its events. The study's epochs must
        know their place, and predictions are then the response to one event alone.
    control : Control or dict, optional
        Iteration limits, and fixed or starting smoothing parameters.
    regions : dict, optional
        Lists of channels by name, as in {"parietal": ["P3", "Pz", "P4"]}. The mean of each is
        fitted as one more channel. It is missing wherever one of its members is.
    effects : list of dict, optional
        What the report shows. Each has a `term`, and may have `by`, `at`, `contrasts` and `event`
        as in `Results.effect`, `over`, `method` and `joint` as in `Effect.test`, and `windows` such
        as {"N400": [300, 500]}. Changing them fits nothing again.

    Examples
    --------
    >>> job = md.Job(
    ...     study="study.zarr",
    ...     output="fits.zarr",
    ...     formula='eeg ~ type + s(time, by=type) + s(series, bs="re")',
    ...     channels=["Cz", "Pz"],
    ... )
    >>> job.channels
    ('Cz', 'Pz')
    """

    def _check_model(self) -> None:
        if self.formula is not None and self.predictors is not None:
            raise InputError("Give either 'formula' or 'predictors', which writes one, not both.")
        super()._check_model()

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Job":
        """Read a job from a TOML file, whose keys are the parameters of `Job`.

        Parameters
        ----------
        path : str or path
            The job file. Relative paths within it start from its folder.

        Returns
        -------
        Job
            The validated job.

        Examples
        --------
        >>> with open("job.toml", "w") as file:
        ...     print('study = "study.zarr"', file=file)
        ...     print('output = "fits.zarr"', file=file)
        ...     print('formula = "eeg ~ s(time)"', file=file)
        >>> md.Job.from_file("job.toml").formula
        'eeg ~ s(time)'
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the path of a job file, such as 'job.toml', not {path!r}.")
        try:
            return cls(**read_settings(path))
        except InputError as error:
            raise InputError(f"{os.fspath(path)}: {error}") from None

    def run(
        self,
        *,
        workers: int | None = None,
        worker_memory: int | str | None = None,
        client: "Client | None" = None,
        overwrite: bool = False,
        progress: Reporter | None = None,
    ) -> "Results":
        """Fit the channels, and wait for them.

        If the output holds an earlier run of this job, only its unfinished channels are fitted.

        Parameters
        ----------
        workers : int, optional
            The size of the local cluster. By default there is up to one worker for each core.
        worker_memory : int or str, optional
            The memory of each local worker, in bytes or as in "4GB". By default they share that
            of the machine, container or batch job equally.
        client : distributed.Client, optional
            A Dask client to use in place of a local cluster.
        overwrite : bool, default False
            Replace the results at `output`, whichever job wrote them.
        progress : callable, optional
            Called at each step with an object that has `stage`, `done`, `total` and `dashboard`.

        Returns
        -------
        Results
            All channels. One that fails raises no error: `Results.table` gives its reason.

        Examples
        --------
        >>> job = md.Job(study="study.zarr", output="fits.zarr", formula="eeg ~ s(time)")
        >>> job.run(client=client).table()["status"].tolist()
        ['ok', 'ok', 'ok']
        """
        from mssm_dist.jobs.run.execution import run

        report = progress or (lambda _: None)
        return run(self, workers, worker_memory, client, overwrite=overwrite, report=report)

    def submit(self, address: "str | Client", *, overwrite: bool = False) -> "JobHandle":
        """Hand the job to a Dask scheduler, where it goes on after this process has ended.

        Parameters
        ----------
        address : str or distributed.Client
            The scheduler's address, or a client that is connected to it.
        overwrite : bool, default False
            Replace the results at `output`, whichever job wrote them.

        Returns
        -------
        JobHandle
            The handle with which to follow, wait for or cancel the job.

        Examples
        --------
        >>> job = md.Job(study="study.zarr", output="fits.zarr", formula="eeg ~ s(time)")
        >>> handle = job.submit(address)
        >>> len(handle.wait())
        3
        """
        from mssm_dist.jobs.handle import JobHandle, Submissions

        submissions = Submissions(address)
        return JobHandle(submissions, submissions.submit(self, overwrite=overwrite))
