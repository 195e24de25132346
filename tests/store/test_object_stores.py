import pickle
import uuid

import numpy as np
import pytest
from distributed import Client, LocalCluster

import mssm_dist as md
from mssm_dist.importers.simulate import simulate_frame
from mssm_dist.jobs.run.claim import claimed
from mssm_dist.store import files
from mssm_dist.store.connection import file_system
from mssm_dist.store.remote_folder import RemoteFolder
from mssm_dist.store.study import Study
from tests.store.s3_server import KEY, SECRET, serving

pytest.importorskip("s3fs")
pytest.importorskip("moto")
pytestmark = pytest.mark.slow

BOX = files.Format("box", 1)
NUMBERS = np.arange(7.0)
ROLES = {"series": ["subject", "trial"], "time": "time"}
FORMULA = 'eeg ~ type + s(time, bs="ps", k=6)'


class Bucket:
    """A new bucket, as another program sees it."""

    def __init__(self, s3):
        self.s3, self.name = s3, uuid.uuid4().hex
        self.url = f"s3://{self.name}"
        s3.create_bucket(Bucket=self.name)

    def listing(self):
        listing = self.s3.list_objects_v2(Bucket=self.name)
        return {item["Key"]: item["ETag"] for item in listing.get("Contents", [])}

    def get(self, key):
        return self.s3.get_object(Bucket=self.name, Key=key)["Body"].read()

    def put(self, key, content):
        self.s3.put_object(Bucket=self.name, Key=key, Body=content)

    def delete(self, key):
        self.s3.delete_object(Bucket=self.name, Key=key)


@pytest.fixture(scope="module", autouse=True)
def s3(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("aws")) as client:
        yield client


@pytest.fixture
def bucket(s3):
    return Bucket(s3)


@pytest.fixture(scope="module")
def frame():
    return simulate_frame(trials=12, channels=2).astype({"Cz": float, "Pz": float})


@pytest.fixture(scope="module")
def lab(s3, frame):
    """A bucket with a study."""
    bucket = Bucket(s3)
    md.import_study(frame, f"{bucket.url}/study.zarr", channels=["Cz", "Pz"], **ROLES)
    return bucket


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def make(url, values=NUMBERS, *, kind=BOX, overwrite=False):
    with files.building(url, kind, overwrite=overwrite) as group:
        files.write_array(group, "x", values, dims=["row"], chunks=[4])
    return url


def stored(url):
    return files.read(files.open_array(files.open_store(url, BOX), "x"))


def test_a_study_on_s3_has_the_values_and_the_fingerprint_of_one_on_disk(lab, frame, tmp_path):
    md.import_study(frame, tmp_path / "study.zarr", channels=["Cz", "Pz"], **ROLES)
    study = Study.open(f"{lab.url}/study.zarr")
    np.testing.assert_array_equal(study.signal([0, 1]), frame[["Cz", "Pz"]])
    assert study.fingerprint() == Study.open(tmp_path / "study.zarr").fingerprint()


def test_a_job_on_s3_resumes_gives_residuals_and_records_no_credentials(lab, frame, client):
    job = md.Job(study=f"{lab.url}/study.zarr", output=f"{lab.url}/fits.zarr", formula=FORMULA)
    results = job.run(client=client)
    assert list(results.table().status) == ["ok", "ok"]

    kept = {"Bucket": lab.name, "Key": "fits.zarr/fits/0/c/0"}
    lab.s3.put_object_tagging(**kept, Tagging={"TagSet": [{"Key": "first", "Value": "run"}]})
    lab.delete("fits.zarr/fits/1/c/0")
    with pytest.raises(files.DamagedStoreError, match="fits/1/c/0 is missing"):
        results["Pz"]
    job.run(client=client)
    assert lab.s3.get_object_tagging(**kept)["TagSet"]

    expected = md.fit(FORMULA, frame.assign(eeg=frame.Pz), **ROLES)
    np.testing.assert_allclose(results["Pz"].residuals(), expected.residuals(), atol=1e-3)
    assert {key.split("/")[0] for key in lab.listing()} == {"study.zarr", "fits.zarr"}
    record = lab.get("fits.zarr/zarr.json") + pickle.dumps(results._store)
    assert KEY.encode() not in record
    assert SECRET.encode() not in record


def test_a_second_job_on_an_output_on_s3_is_refused(lab, client):
    job = md.Job(study=f"{lab.url}/study.zarr", output=f"{lab.url}/taken.zarr", formula=FORMULA)
    with claimed(job.output, lambda: None), pytest.raises(md.InputError, match="Another job"):
        job.run(client=client)
    assert not [key for key in lab.listing() if key.startswith("taken")]


def test_a_model_comes_back_from_s3(bucket, frame):
    model = md.fit(FORMULA, frame.assign(eeg=frame.Cz))
    md.save(model, f"{bucket.url}/model.zarr")
    loaded = md.load(f"{bucket.url}/model.zarr")
    np.testing.assert_array_equal(loaded.residuals(), model.residuals())


@pytest.mark.parametrize("values", [NUMBERS, NUMBERS.astype(str)], ids=["float", "str"])
def test_a_damaged_chunk_is_named_and_changes_the_digest(bucket, values):
    group = files.open_store(make(f"{bucket.url}/a", values), BOX)
    array, whole = files.open_array(group, "x"), files.digest(group, ["x"])
    for content in (b"\x01" + bucket.get("a/x/c/1")[1:], b""):
        bucket.put("a/x/c/1", content)
        with pytest.raises(files.DamagedStoreError, match=r"s3://.* x/c/1 is corrupt"):
            files.read(array)
    assert files.digest(group, ["x"]) != whole
    bucket.delete("a/x/c/1")
    with pytest.raises(files.DamagedStoreError, match="x/c/1 is missing"):
        files.read(array)


def test_what_another_program_writes_is_seen_at_once(bucket):
    group = files.open_store(make(f"{bucket.url}/a"), BOX)
    assert list(group.array_keys()) == ["x"]
    bucket.put("a/y/zarr.json", bucket.get("a/x/zarr.json"))
    assert sorted(group.array_keys()) == ["x", "y"]


def test_overwrite_leaves_nothing_of_the_old_store_and_spares_its_neighbours(bucket):
    url = make(f"{bucket.url}/a")
    bucket.put("a2/notes.txt", b"x")
    bucket.put("a/", b"")
    with pytest.raises(md.InputError, match="overwrite=True"):
        make(url)
    np.testing.assert_array_equal(stored(make(url, -NUMBERS[:3], overwrite=True)), -NUMBERS[:3])
    assert set(bucket.listing()) == {
        "a/",
        "a/zarr.json",
        "a/x/zarr.json",
        "a/x/c/0",
        "a2/notes.txt",
    }


def test_overwrite_removes_nothing_but_a_store_of_the_same_kind(bucket):
    make(f"{bucket.url}/crate", kind=files.Format("crate", 1))
    for key in ("file", "folder/notes.txt", "annotated/x/notes.txt"):
        bucket.put(key, b"x")
    for key in ("annotated/zarr.json", "nested/zarr.json", "nested/inner/zarr.json"):
        bucket.put(key, bucket.get("crate/zarr.json").replace(b"crate", b"box"))
    before = bucket.listing()
    for name in ("crate", "file", "folder", "annotated", "nested", ""):
        with pytest.raises(md.InputError, match=r"already exists|no part of"):
            make(f"{bucket.url}/{name}", overwrite=True)
    assert bucket.listing() == before


def test_an_interrupted_write_leaves_the_old_store_and_nothing_else(bucket):
    url = make(f"{bucket.url}/a")
    before = bucket.listing()
    with pytest.raises(KeyboardInterrupt), files.building(url, BOX, overwrite=True):
        raise KeyboardInterrupt
    assert bucket.listing() == before


def test_an_interrupted_copy_does_not_open_keeps_the_draft_and_can_be_repeated(bucket, monkeypatch):
    url = make(f"{bucket.url}/a")
    copy = RemoteFolder._copy

    def stop_at_a_chunk(folder, source, key):
        if key == "x/c/1":
            raise KeyboardInterrupt
        copy(folder, source, key)

    with monkeypatch.context() as patch:
        patch.setattr(RemoteFolder, "_copy", stop_at_a_chunk)
        with pytest.raises(KeyboardInterrupt):
            make(url, -NUMBERS, overwrite=True)
    with pytest.raises(md.InputError, match="cut short"):
        stored(url)
    (draft,) = {key.split("/")[0] for key in bucket.listing()} - {"a"}
    np.testing.assert_array_equal(stored(f"{bucket.url}/{draft}"), -NUMBERS)
    np.testing.assert_array_equal(stored(make(url, overwrite=True)), NUMBERS)


def test_a_missing_bucket_is_named_and_not_created(s3, lab, client):
    url = "s3://no-such-bucket/x/a"
    job = md.Job(study=f"{lab.url}/study.zarr", output=url, formula=FORMULA)
    for attempt in (lambda: md.open_study(url), lambda: make(url), lambda: job.run(client=client)):
        with pytest.raises(md.InputError, match="the bucket does not exist"):
            attempt()
    assert "no-such-bucket" not in [found["Name"] for found in s3.list_buckets()["Buckets"]]


def test_a_missing_store_and_a_whole_bucket_are_named_for_what_they_are(bucket):
    with pytest.raises(md.InputError, match="the path does not exist"):
        md.open_results(f"{bucket.url}/a")
    with pytest.raises(md.InputError, match="whole bucket"):
        make(bucket.url)


def test_missing_credentials_are_not_taken_for_damage(bucket, monkeypatch):
    group = files.open_store(make(f"{bucket.url}/a"), BOX)
    array = files.open_array(group, "x")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    for attempt in (lambda: files.read(array), lambda: files.open_array(group, "x")):
        with pytest.raises(files.UnreachableStoreError, match=r"no credentials.*AWS_ACCESS_KEY_ID"):
            attempt()


def test_a_refusal_does_not_repeat_what_the_server_said(bucket, monkeypatch):
    def refuse(*args, **options):
        raise PermissionError(f"The key {KEY} is not known.")

    monkeypatch.setattr(file_system(bucket.url), "cat_file", refuse)
    with pytest.raises(md.InputError, match="access was refused") as caught:
        md.open_study(f"{bucket.url}/a")
    assert KEY not in str(caught.value)
    assert caught.value.__context__ is None


def test_another_protocol_holds_a_store_too():
    url = make(f"memory://{uuid.uuid4().hex}/a")
    np.testing.assert_array_equal(stored(make(url, -NUMBERS, overwrite=True)), -NUMBERS)
