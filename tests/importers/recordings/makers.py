"""Small files as MNE, EEGLAB, FieldTrip and BrainVision Analyzer write them."""

import h5py
import mne
import numpy as np
import scipy.io

NAMES = ["Fz", "Cz", "Pz", "T7", "T8"]
STANDARD = next(name for name in mne.channels.get_builtin_montages() if name.endswith("_1020"))
# To the right, to the front and up, in metres.
PLACES = np.array([[0, 6, 6], [0, 0, 9], [0, -6, 6], [-9, 0, 0], [9, 0, 0]]) / 100
X_TO_THE_NOSE = PLACES[:, [1, 0, 2]] * [1, -1, 1]


def microvolts(n_trials=3, n_channels=5, n_times=31, seed=0):
    shape = (n_trials, n_channels, n_times)
    return np.random.default_rng(seed).normal(0, 10, shape).astype(np.float32).astype(float)


def rows(trials):
    """Trials of channels by times, as a study holds them."""
    return np.concatenate([trial.T for trial in trials])


def epochs(signal=None, names=NAMES, kinds="eeg", rate=100, tmin=-0.1, bads=(), metadata=None):
    signal = microvolts(n_channels=len(names)) if signal is None else signal
    info = mne.create_info(list(names), rate, kinds)
    info["bads"] = list(bads)
    events = np.array([[100 * i, 0, 1 + i % 2] for i in range(len(signal))])
    return mne.EpochsArray(
        signal * 1e-6, info, events, tmin, {"face": 1, "house": 2}, metadata=metadata, verbose=False
    )


def raw(signal, events, kinds="eeg", first_samp=0):
    """At 100 Hz, with an annotation for each pair of a sample and a name."""
    info = mne.create_info(NAMES, 100, kinds)
    annotations = mne.Annotations([at / 100 for at, _ in events], 0, [name for _, name in events])
    recording = mne.io.RawArray(signal * 1e-6, info, first_samp, verbose=False)
    return recording.set_annotations(annotations)


def cut(raw, baseline=None, **options):
    events, codes = mne.events_from_annotations(raw, verbose=False)
    return mne.Epochs(
        raw, events, codes, -0.1, 0.2, baseline, preload=True, verbose=False, **options
    )


def edf(path, signal, annotations, *, kind, times=None):
    """Whole microvolts in records of one second, which begin at `times`."""
    records = np.split(signal.astype("<i2"), signal.shape[1] // 100, axis=1)
    count = len(NAMES) + 1
    header = [("0", 8), ("P1 X X X", 80), ("Startdate X X X X", 80), ("01.01.20", 8)]
    header += [("00.00.00", 8), (256 * (count + 1), 8), (kind, 44), (len(records), 8), (1, 8)]
    header += [(count, 4), *((label, 16) for label in [*NAMES, "EDF Annotations"])]
    limits = [(-32768, 8), (32767, 8)] * 2
    for field in [("", 80), ("uV", 8), *limits, ("", 80), (100, 8), ("", 32)]:
        header += [field] * count
    content = "".join(str(value).ljust(width) for value, width in header).encode()
    listed = "".join(f"+{onset}\x14{name}\x14\0" for onset, name in annotations.items())
    for index, (time, record) in enumerate(zip(times or range(len(records)), records, strict=True)):
        text = f"+{time}\x14\x14\0" + ("" if index else listed)
        content += record.tobytes() + text.encode().ljust(200, b"\0")
    path.write_bytes(content)
    return path


def fif(path, *args, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    epochs(*args, **options).save(path, fmt="double", verbose="error")
    return path


def cell(values):
    array = np.empty(len(values), dtype=object)
    for index, value in enumerate(values):
        array[index] = value
    return array


def structs(**fields):
    array = np.empty(len(next(iter(fields.values()))), [(name, object) for name in fields])
    for name, values in fields.items():
        array[name] = cell(values)
    return array


def eeglab(path, signal, *, fdt=False, types=("",) * 5, epoch=None, **fields):
    n_trials, n_channels, n_times = signal.shape
    data = signal.transpose(1, 2, 0).astype(np.float32)
    if fdt:
        data.ravel(order="F").tofile(path.with_suffix(".fdt"))
    x, y, z = 1000 * X_TO_THE_NOSE.T
    dataset = {
        "data": path.with_suffix(".fdt").name if fdt else data,
        "trials": n_trials,
        "nbchan": n_channels,
        "pnts": n_times,
        "srate": 100.0,
        "xmin": -0.1,
        "xmax": -0.1 + (n_times - 1) / 100,
        "group": "patients",
        "chanlocs": structs(labels=NAMES, type=types, X=x, Y=y, Z=z),
        "epoch": np.empty(0) if epoch is None else epoch,
        **fields,
    }
    scipy.io.savemat(path, {"EEG": dataset} if fdt else dataset, appendmat=False)
    return path


def fieldtrip(trials, starts, names=NAMES, **fields):
    times = [(start + np.arange(t.shape[1])) / 100 for t, start in zip(trials, starts, strict=True)]
    return {"label": cell(names), "trial": cell(trials), "time": cell(times), **fields}


def save_mat(path, version="7", **variables):
    if version == "7":
        scipy.io.savemat(path, variables)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            _put(node, field, item)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
    elif np.asarray(value).dtype == object:
        pool = group.file.require_group("#refs#")
        links = [[_put(pool, f"n{len(pool)}", item).ref] for item in value]
        node, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T.astype(float)), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def brainvision(path, signal, *, text=False, segmented=True, more_markers=()):
    """Time 0 is each segment's eleventh sample. The second channel is in mV."""
    n_trials, n_channels, n_times = signal.shape
    units = ["µV", "mV", *["µV"] * (n_channels - 2)]
    numbers = rows(signal).T / [[1000 if unit == "mV" else 1] for unit in units]
    if text:
        lines = (" ".join([name, *map(str, row)]) for name, row in zip(NAMES, numbers, strict=True))
        path.with_suffix(".dat").write_text("\n".join(lines).replace(".", ","))
        layout = "[ASCII Infos]\nDecimalSymbol=,\nSkipLines=0\nSkipColumns=1"
    else:
        numbers.astype("<f4").tofile(path.with_suffix(".dat"))
        layout = "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32"
    header = [
        "Brain Vision Data Exchange Header File Version 2.0\n[Common Infos]\nCodepage=UTF-8",
        f"DataFile={path.stem}.dat\nMarkerFile={path.stem}.vmrk",
        f"DataFormat={'ASCII' if text else 'BINARY'}\nDataOrientation=VECTORIZED",
        f"NumberOfChannels={n_channels}\nDataPoints={n_trials * n_times}\nSamplingInterval=10000",
        f"SegmentationType=MARKERBASED\nSegmentDataPoints={n_times}" if segmented else "",
        f"{layout}\n[Channel Infos]",
        *(f"Ch{i + 1}={NAMES[i]},,,{unit}" for i, unit in enumerate(units)),
    ]
    path.write_text("\n".join(header) + "\n", "utf-8")
    markers = []
    for trial, first in enumerate(range(1, n_trials * n_times, n_times)):
        zero = first + 10
        markers += [f"New Segment,,{first}", f"Time 0,,{zero}", f"Stimulus,S  {trial},{zero}"]
    lines = [f"Mk{i}={marker},1,0" for i, marker in enumerate([*markers, *more_markers], 1)]
    title = "Brain Vision Data Exchange Marker File, Version 2.0\n[Marker Infos]"
    path.with_suffix(".vmrk").write_text("\n".join([title, *lines]) + "\n")
    return path
