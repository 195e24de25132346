"""What a BrainVision header and its markers say about the signal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md

# Three segments of four samples, on two channels.
NUMBERS = np.arange(24).reshape(12, 2) * 37 + 5
SHORTS = NUMBERS.astype("<i2")
EXPECTED = NUMBERS * [0.1, 500]


@pytest.fixture
def export(tmp_path):
    def write(content=None, entries=("Fz,,0.1,µV", "Cz,,0.5,mV"), more=(), codec="utf-8", **keys):
        settings = {"DataFile": "$b.eeg", "MarkerFile": "a.vmrk", "DataFormat": "BINARY"}
        settings |= {"NumberOfChannels": 2, "SamplingInterval": 10000, "SegmentDataPoints": 4}
        settings |= {"SegmentationType": "MARKERBASED"} | keys
        lines = ["[Common Infos]", *(f"{key}={value}" for key, value in settings.items())]
        lines += ["[Channel Infos]", *(f"Ch{i}={entry}" for i, entry in enumerate(entries, 1))]
        marks = [f"{kind},{at},1,0" for at in (2, 6, 10) for kind in ("Time 0,", "Stimulus,ä\\1b")]
        markers = ["[Marker Infos]", *(f"Mk{i}={m}" for i, m in enumerate([*marks, *more], 1))]
        (tmp_path / "a.vhdr").write_bytes("\r\n".join(lines).encode(codec))
        (tmp_path / "a.vmrk").write_bytes("\r\n".join(markers).encode(codec))
        (tmp_path / "a.eeg").write_bytes(SHORTS.tobytes() if content is None else content)
        return tmp_path / "a.vhdr"

    return write


def _text(table, start=""):
    return "\n".join(start + " ".join(f"{x},0" for x in row) for row in table).encode()


BIG = {"UseBigEndianOrder": "YES"}
TEXT = {"DataFormat": "ASCII", "DecimalSymbol": ","}
BY_CHANNEL = {"DataOrientation": "VECTORIZED"}


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (NUMBERS.astype(">i2").tobytes(), BIG),
        (NUMBERS.astype(">u2").tobytes(), BIG | {"BinaryFormat": "UINT_16"}),
        (NUMBERS.T.astype(">i4").tobytes(), BIG | BY_CHANNEL | {"BinaryFormat": "INT_32"}),
        (NUMBERS.astype(">f4").tobytes(), BIG | {"BinaryFormat": "IEEE_FLOAT_32"}),
        (NUMBERS.astype("<f4").tobytes(), BIG | {"BinaryFormat": "IEEE_FLOAT_32"}),
        (b"abc" + SHORTS.tobytes() + b"z", {"DataOffset": 3, "TrailerSize": 1}),
        (b"".join(b"abc" + s.tobytes() for s in np.split(SHORTS, 3)), {"SegmentHeaderSize": 3}),
        (b"".join(b"abc" + c.tobytes() for c in SHORTS.T), BY_CHANNEL | {"ChannelOffset": 3}),
        (b"t Fz Cz\n" + _text(NUMBERS, "0 "), TEXT | {"SkipLines": 1, "SkipColumns": 1}),
        (_text(NUMBERS.T, "name "), TEXT | BY_CHANNEL | {"SkipColumns": 1}),
        (None, {"DataFile": "renamed.eeg", "MarkerFile": "renamed.vmrk"}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_every_layout_gives_the_same_signal(load, export, content, keys):
    assert_allclose(load(export(content, **keys)).eeg, EXPECTED, rtol=1e-12)


@pytest.mark.parametrize(
    ("unit", "codec"),
    [("\u03bcV", "utf-8"), ("µV", "cp1252"), ("uV", "utf-8-sig"), ("", "utf-16"), ("ÂµV", "utf-8")],
)
def test_every_spelling_and_code_page_gives_microvolts_and_names(load, told, export, unit, codec):
    study = load(export(entries=[f"F\\1ü,Cz,0.1,{unit}", "GSR,,1,µS"], codec=codec))
    assert_allclose(study.eeg, EXPECTED[:, :1], rtol=1e-12)
    assert list(study.channel.values) == ["F,ü"]
    assert set(study.event.values) == {"ä,b"}
    assert "reference as 'Cz'" in told()


def test_a_bad_interval_marks_each_segment_that_it_touches(load, told, export):
    path = export(more=["Bad Interval,,4,2,0", "Response,R,99,1,0"])
    assert list(load(path).bad_interval.values) == ["TRUE", "TRUE", "FALSE"]
    assert "1 of the markers, beyond the signal" in told()
    good = load(path, join=pd.DataFrame({"bad_interval": [False]}), drop_unmatched=True)
    assert list(good.epoch.values) == [3]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"Averaged": "YES"}, "an average"),
        ({"DataType": "FREQUENCYDOMAIN"}, "spectra"),
        ({"BinaryFormat": "INT_24"}, "BinaryFormat=INT_24"),
        ({"NumberOfChannels": 3}, "NumberOfChannels=3"),
        ({"DataPoints": 16}, "cut short"),
    ],
)
def test_a_header_that_cannot_be_honoured_is_refused(load, export, keys, message):
    with pytest.raises(md.InputError, match=message):
        load(export(**keys))
