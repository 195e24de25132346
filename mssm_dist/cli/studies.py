"""The commands that make a study: `simulate` and `import`."""

from functools import partial
from typing import Annotated, Any

from typer import Argument, Option

from mssm_dist.cli import flags, recording_flags, table_flags, terminal
from mssm_dist.cli.progress import progress_display
from mssm_dist.errors import InputError
from mssm_dist.text import counted

NewStudy = Annotated[str, Argument(metavar="STUDY", help="The study to write, such as study.zarr.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a study that is already there.")]


def simulate(
    study: NewStudy,
    trials: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Trials of all subjects together, by default 10,948. With --continuous, of each "
            "subject, by default 500.",
        ),
    ] = None,
    channels: Annotated[int, Option(metavar="N", help="Electrodes.")] = 64,
    subjects: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Subjects, each with its own curve. "
            "By default 1, 32 with items, or 20 if continuous.",
        ),
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same study.")] = 0,
    ar1: Annotated[
        float, Option(metavar="RHO", help="The correlation of the noise at neighbouring samples.")
    ] = 0.0,
    jitter: Annotated[
        bool, Option("--jitter", help="Shift each trial's times, so that no two share a grid.")
    ] = False,
    items: Annotated[
        int | None, Option(metavar="N", help="Cross the subjects with this many items.")
    ] = None,
    missing: Annotated[
        float,
        Option(metavar="SHARE", help="With items: the share of trials that each channel lacks."),
    ] = 0.0,
    continuous: Annotated[
        bool, Option("--continuous", help="Recordings in which stimuli and responses overlap.")
    ] = False,
    effect: Annotated[
        float | None,
        Option(metavar="MICROVOLTS", help="If continuous: the condition's effect. By default 2."),
    ] = None,
    delay: Annotated[
        float | None,
        Option(metavar="MS", help="If continuous: how it delays the response. By default 100."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a study whose true curves are known.

    It has the columns subject, trial, type, w and time, and trials of 0.3 to 1.6 s at 256 Hz.

    With --items, each subject sees each item once, in a 2 × 2 Latin square, and a tenth of the
    trials are rejected. The columns are then subject, trial, item, prime, frequency, cell and time,
    and a trial has 100 samples.

    With --continuous, each trial has a stimulus and a response, whose epochs overlap at 100 Hz. The
    columns are then subject, epoch, event, trial, condition, rt_ms, onset_ms and time_ms.
    """
    from mssm_dist.importers.simulate import simulate_study
    from mssm_dist.importers.simulate_continuous import ContinuousStudy
    from mssm_dist.importers.simulate_crossed import CrossedStudy

    if continuous and (items is not None or missing or jitter):
        raise InputError("With --continuous, leave out --items, --missing and --jitter.")
    if not continuous and (effect is not None or delay is not None):
        raise InputError("--effect and --delay belong to a continuous study. Add --continuous.")
    if items is None and missing:
        raise InputError("--missing belongs to a study with items. Add --items 240.")
    if items is not None and (trials is not None or jitter):
        raise InputError(
            "With --items, the design fixes the trials. Leave out --trials and --jitter."
        )
    given = {
        "trials": trials,
        "subjects": subjects,
        "items": items,
        "effect": effect,
        "delay": delay,
    }
    settings: dict[str, Any] = {"channels": channels, "seed": seed, "ar1": ar1}
    settings |= {name: value for name, value in given.items() if value is not None}
    with progress_display() as show:
        progress = partial(show, "simulate")
        if continuous:
            ContinuousStudy(**settings).write(study, overwrite=overwrite, progress=progress)
        elif items is None:
            simulate_study(study, jitter=jitter, overwrite=overwrite, progress=progress, **settings)
        else:
            crossed = CrossedStudy(missing=missing, **settings)
            crossed.write(study, overwrite=overwrite, progress=progress)
    _describe(study)


def import_sources(
    sources: Annotated[list[str], Argument(metavar="SOURCE...", help="Recordings, or a table.")],
    study: NewStudy,
    series: Annotated[
        str | None,
        Option(metavar="COLUMNS", help="The columns that identify a trial: subject,trial."),
    ] = None,
    time: Annotated[str | None, Option(metavar="COLUMN", help="The time within the trial.")] = None,
    channels: Annotated[
        str | None,
        Option(metavar="COLUMNS", help="The signal's channels: Cz,Pz or a range, FP1..CPZ."),
    ] = None,
    rename: Annotated[
        list[str] | None,
        Option(metavar="OLD=NEW", help="Rename a column; other flags use NEW. May be repeated."),
    ] = None,
    unit: Annotated[
        list[str] | None,
        Option(metavar="NAME=UNIT", help="A unit in the source: eeg=V, rt=s. May be repeated."),
    ] = None,
    montage: Annotated[
        str | None,
        Option(metavar="NAME|FILE", help="Channel positions, such as standard_1020 or a CSV file."),
    ] = None,
    long: table_flags.Long = None,
    factors: table_flags.Factors = None,
    levels: table_flags.Levels = None,
    missing: table_flags.Missing = None,
    decimal: table_flags.Decimal = None,
    encoding: table_flags.Encoding = None,
    sheet: table_flags.Sheet = None,
    epochs: recording_flags.Epochs = None,
    reject: recording_flags.Reject = None,
    subject_pattern: recording_flags.SubjectPattern = None,
    variable: recording_flags.Variable = None,
    keep_bad: recording_flags.KeepBad = False,
    keep_rejected: recording_flags.KeepRejected = False,
    join: recording_flags.Join = None,
    join_on: recording_flags.JoinOn = None,
    drop_unmatched: recording_flags.DropUnmatched = False,
    baseline: recording_flags.Baseline = None,
    resample: recording_flags.Resample = None,
    crop: recording_flags.Crop = None,
    cut_at: recording_flags.CutAt = None,
    overwrite: Overwrite = False,
) -> None:
    """Store recordings or a table as a study, and print what was understood.

    Recordings are epochs from MNE (-epo.fif), EEGLAB (.set), FieldTrip (.mat) or BrainVision
    (.vhdr), and need no flags. Continuous recordings (.fif, .set, .vhdr, .edf, .bdf or a BIDS
    folder) need --epochs. A table is a text, Parquet or xlsx file, wide or long, and needs --series
    and --time.
    """
    from mssm_dist.importers.importing import import_study

    with progress_display() as show:
        show("import", 0, 0)
        import_study(
            sources,
            study,
            series=None if series is None else flags.names("--series", series),
            time=time,
            channels=flags.channels(channels),
            rename=flags.renamings(rename or ()),
            units=flags.units(unit or ()),
            montage=montage,
            long=None if long is None else flags.names("--long", long),
            factors=flags.factors(factors, levels or ()),
            missing=missing,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            epochs=recording_flags.windows(epochs),
            reject=reject,
            subject_pattern=subject_pattern,
            variable=variable,
            keep_bad=keep_bad,
            keep_rejected=keep_rejected,
            join=join,
            join_on=None if join_on is None else flags.names("--join-on", join_on),
            drop_unmatched=drop_unmatched,
            baseline=recording_flags.window("--baseline", baseline),
            resample=resample,
            crop=recording_flags.window("--crop", crop),
            cut_at=cut_at,
            overwrite=overwrite,
        )
        show("import", 1, 1)
    _describe(study)


def _describe(path: str) -> None:
    from mssm_dist.importers.description import describe_study
    from mssm_dist.store.study import Study

    study = Study.open(path)
    samples = counted(study.n_samples, "sample")
    channels = counted(len(study.channels), "channel")
    terminal.result(f"Wrote {path}: {study.n_series:,} series, {samples}, {channels}.")
    terminal.result(describe_study(path))
