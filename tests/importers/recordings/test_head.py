"""Positions and units, from any source to the results and back to MNE."""

import mne
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import mssm_dist as md
from mssm_dist.jobs.run.preparation import open_output, prepare
from mssm_dist.model.model import state_of
from mssm_dist.store.study import Study
from tests.importers.recordings import makers as make
from tests.importers.recordings.makers import NAMES, PLACES, rows

SIGNAL = make.microvolts()
UPPER = [name.upper() for name in NAMES]
TABLE = pd.DataFrame(rows(SIGNAL), columns=UPPER).assign(
    trial=np.repeat([1, 2, 3], 31), time_ms=np.tile(np.arange(31) * 4, 3)
)
ROLES = {"series": "trial", "time": "time_ms", "channels": "FZ..T8"}


def test_a_standard_montage_places_a_tables_channels_in_any_letter_case(load, told):
    study = load(TABLE, **ROLES, montage="BioSemi64", rename={"PZ": "odd"})
    expected = np.array([c["loc"][:3] for c in make.epochs().set_montage("biosemi64").info["chs"]])
    expected[2] = np.nan
    assert_allclose(study.channel_position, expected)
    assert "lacks 'odd'" in told()
    assert np.isfinite(load(TABLE, **ROLES, montage="Standard_1020").channel_position).all()


@pytest.mark.parametrize("numbers", [PLACES, 100 * PLACES, 1000 * make.X_TO_THE_NOSE])
def test_a_file_of_positions_may_have_any_unit_and_axes(load, tmp_path, numbers):
    table = pd.DataFrame(numbers, pd.Index(NAMES, name="sensor"), ["X", "Y", "Z"])
    table[::-1].assign(x2d=1).to_csv(tmp_path / "cap.csv")
    assert_allclose(load(TABLE, **ROLES, montage=tmp_path / "cap.csv").channel_position, PLACES)


def test_a_file_that_mne_reads_is_a_montage(load, tmp_path):
    (tmp_path / "cap.loc").write_text("1 0 0.25 Fz\n2 -90 0.5 T7\n3 90 0.5 T8\n")
    positions = load(make.epochs(), montage=tmp_path / "cap.loc").channel_position
    expected = 0.095 * np.array([[0, 0.5**0.5, 0.5**0.5], [-1, 0, 0], [1, 0, 0]])
    assert_allclose(positions[[0, 3, 4]], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"montage": "standard1020"}, "Did you mean 'standard_1020'"),
        ({"montage": "GSN-HydroCel-128"}, "none of the channels"),
        ({"montage": __file__}, "Cannot read positions"),
        ({"montage": "biosemi64", "channels": None}, "Name its channels"),
        ({"units": {"time": "ms"}}, "Did you mean 'time_ms'"),
        ({"units": "V"}, "must map names to units"),
    ],
)
def test_a_wrong_montage_or_unit_is_refused(load, options, message):
    with pytest.raises(md.InputError, match=message):
        load(TABLE, **ROLES | options)


def test_a_tables_voltages_become_microvolts_and_other_units_are_recorded(load, told):
    assert load(TABLE, **ROLES).attrs["units"] == {"eeg": "µV", "time_ms": "ms"}
    assert "taken to be in µV" in told()
    assert "0 to 120 ms, at 250 Hz" in told()
    assert_allclose(load(TABLE, **ROLES, units={"eeg": "mV"}).eeg, 1000 * rows(SIGNAL))
    pupil = load(TABLE, **ROLES, units={"eeg": "mm"})
    assert_array_equal(pupil.eeg, rows(SIGNAL))
    assert pupil.eeg.units == "mm"


def test_a_dataset_states_its_units_in_attributes(load):
    coords = {"trial": [1, 2, 3], "channel": NAMES, "t": ("t", np.arange(31) / 100, {"units": "s"})}
    cube = xarray.DataArray(SIGNAL * 1e-6, coords, list(coords), attrs={"units": "V"})
    study = load(cube, series="trial", time="t")
    assert_allclose(study.eeg, rows(SIGNAL))
    assert study.attrs["units"] == {"eeg": "µV", "t": "s"}
    other = cube.assign_attrs(units="mV").assign_coords(trial=[4, 5, 6])
    with pytest.raises(md.InputError, match="source 2 states other units"):
        load([cube, other], series="trial", time="t")


def test_the_notes_are_no_part_of_the_fingerprint(load, tmp_path):
    prints, notes = set(), []
    for units in (None, {"eeg": "uV"}):
        notes.append(load(TABLE, **ROLES, units=units).attrs["import_notes"])
        prints.add(Study.open(tmp_path / "study.zarr").fingerprint())
    assert len(prints) == 1
    assert notes[0] != notes[1]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Lines in time. Fz and T8 are fitted, Cz is pending, and the study is gone."""
    folder = tmp_path_factory.mktemp("head")
    signal = SIGNAL + np.arange(5)[:, np.newaxis] * np.arange(31)
    montage = mne.channels.make_dig_montage(
        dict(zip(NAMES, PLACES, strict=True)), coord_frame="head"
    )
    md.import_study(make.epochs(signal), folder / "study.zarr", montage=montage)
    job = md.Job(
        study=folder / "study.zarr",
        output=folder / "fits.zarr",
        formula="eeg ~ time_ms",
        channels=["T8", "Cz", "Fz"],
    )
    writer, _ = open_output(prepare(job), overwrite=False)
    for slot, row in ((0, 0), (2, 4)):
        data = pd.DataFrame(
            {"eeg": signal[:, row].ravel(), "time_ms": np.tile(np.r_[-100:201:10], 3)}
        )
        writer.write_model(slot, state_of(md.fit(job.formula, data)).estimate)
    (folder / "study.zarr").rename(folder / "gone")
    return md.open_results(folder / "fits.zarr")


def test_results_keep_the_units_and_their_own_channels_positions(results):
    assert results.units == {"eeg": "µV", "time_ms": "ms"}
    assert_allclose(results.positions, PLACES[[0, 1, 4]], atol=1e-12)


def test_a_curve_goes_back_to_mne_in_volts_with_its_times_and_positions(results):
    grid = pd.DataFrame({"time_ms": np.arange(-97.0, 200, 20)})
    curves = results.predict(grid)
    evoked = results.to_evoked(curves, grid.time_ms)
    line = np.polyfit(np.r_[-100:201:10], SIGNAL[:, 4].mean(axis=0) + 4 * np.arange(31), 1)
    assert_allclose(evoked.get_data(["T8"])[0], np.polyval(line, grid.time_ms) * 1e-6)
    assert_allclose(evoked.times, grid.time_ms / 1000)
    assert evoked.info["bads"] == ["Cz"]
    assert_allclose([c["loc"][:3] for c in evoked.info["chs"]], PLACES[[0, 1, 4]], atol=1e-12)
    one = results.to_evoked(curves.se.sel(channel="T8"), grid.time_ms)
    assert_allclose(one.data, curves.se[2:] * 1e-6)
    assert_allclose(one.info["chs"][0]["loc"][:3], PLACES[4], atol=1e-12)


@pytest.mark.parametrize(
    ("times", "message"),
    [([0, 10], "each of the 3 rows"), ([0, 10, 0], "even steps"), ([0, 0.01, 0.02], "seconds")],
)
def test_an_evoked_needs_an_even_grid_in_milliseconds(results, times, message):
    curves = results.predict(pd.DataFrame({"time_ms": [0, 10, 20]}))
    with pytest.raises(md.InputError, match=message):
        results.to_evoked(curves, times)
