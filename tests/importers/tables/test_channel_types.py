"""A table that states the types of its channels."""

import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from tests.importers.recordings import makers as make

SIGNAL = make.microvolts(2, 3)


def _source(kinds, dataset):
    epochs = make.epochs(SIGNAL, ["Fz", "eye", "Cz"])
    table = epochs.to_data_frame(long_format=True, verbose=False).astype({"channel": str})
    types = dict(zip(epochs.ch_names, kinds, strict=True))
    if not dataset:
        return table.assign(ch_type=table["channel"].map(types))
    cube = table.set_index(["epoch", "time", "channel"])[["value"]].to_xarray()
    return cube.sel(channel=list(types)).assign_coords(ch_type=("channel", kinds))


@pytest.mark.parametrize("dataset", [False, True])
def test_channels_of_other_types_are_left_out_unless_named(tmp_path, dataset):
    def load(kinds, **options):
        options |= {"series": "epoch", "time": "time", "overwrite": True}
        return md.import_study(_source(kinds, dataset), tmp_path / "s.zarr", **options)

    kinds = ["eeg", "eog", "eeg"]
    assert_allclose(load(kinds).eeg, make.rows(SIGNAL[:, [0, 2]]))
    assert "type eog (naming them keeps them): 'eye'" in md.describe_study(tmp_path / "s.zarr")
    assert list(load(kinds, channels="Fz..Cz").channel.values) == ["Fz", "Cz"]
    assert list(load(kinds, channels=["Cz", "eye"]).channel.values) == ["Cz", "eye"]
    with pytest.raises(md.InputError, match="their type is 'mag'"):
        load(["mag"] * 3)


def test_the_column_may_be_spelled_otherwise_and_is_reported_if_in_doubt(tmp_path):
    table = _source(["EEG", "EOG", "EEG"], dataset=False).rename(columns={"ch_type": "Ch Type"})
    options = {"series": "epoch", "time": "time", "long": ["channel", "value"]}
    assert list(md.import_study(table, tmp_path / "a", **options).channel.values) == ["Fz", "Cz"]
    table.loc[0, "Ch Type"] = "EMG"
    md.import_study(table, tmp_path / "b", **options)
    assert "'Ch Type' is not used" in md.describe_study(tmp_path / "b")
