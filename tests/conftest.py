import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("RAY_ADDRESS", None)
os.environ.pop("MLFLOW_TRACKING_URI", None)

import numpy as np
import pytest
from filelock import FileLock
from helpers import SHARED, SPHERE, local_model, local_store
from hypothesis import settings

from rayfree.config.loading import load_job
from rayfree.engine.session import Session
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.simulators.exact import ExactLikelihood
from rayfree.simulators.generator import Generator

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for mark, fixtures in {
            "ray": {"ray_session", "cluster"},
            "trains": {"model_path", "doubled"},
        }.items():
            if fixtures & set(item.fixturenames):
                item.add_marker(mark)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "reference").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def job():
    return load_job(SPHERE)


@pytest.fixture(scope="session")
def detector(job):
    return job.build_detector()


@pytest.fixture(scope="session")
def common_folder(tmp_path_factory, worker_id):
    """One for all of xdist's workers: what the first has made there, the others find finished."""
    own = tmp_path_factory.getbasetemp()
    return own if worker_id == "master" else own.parent


@pytest.fixture(scope="session")
def store(job, common_folder):
    with FileLock(common_folder / "events.turn"):
        return local_store(job, common_folder / "sphere/events")


@pytest.fixture(scope="session")
def model_path(job, store, common_folder):
    with FileLock(common_folder / "model.turn"):
        local_model(job, store, store.path.parent / "model")
    return store.path.parent / "model"


@pytest.fixture(scope="session")
def model(model_path):
    return Model.load(model_path)


@pytest.fixture(scope="session")
def learned(model):
    return learned_likelihood(model)


@pytest.fixture(scope="session")
def exact(job, detector):
    return ExactLikelihood(job.simulate, detector, job.hypothesis)


@pytest.fixture(scope="session")
def events(job, detector):
    """Drawn like the training events, but never trained on."""
    return Generator(job.simulate, detector, job.hypothesis).generate(
        600, np.random.default_rng(7)
    )[0]


@pytest.fixture(scope="session")
def tracking_uri(tmp_path_factory):
    """One database for all tests, since making one takes seconds."""
    return f"sqlite:///{tmp_path_factory.mktemp('tracking') / 'mlflow.db'}"


@pytest.fixture
def in_process(monkeypatch):
    """Stages run here, as they do within a sweep's trial.

    For tests about something else than the actors.
    """
    plain = Session.__init__
    monkeypatch.setattr(
        Session,
        "__init__",
        lambda self, address=None, log_folder=None, in_process=False: plain(
            self, address, log_folder, True
        ),
    )


@pytest.fixture(scope="module")
def ray_session(tmp_path_factory, tracking_uri):
    """A private Ray that the commands of a test module share."""
    from upath import UPath

    with (
        pytest.MonkeyPatch.context() as patch,
        Session(log_folder=UPath(tmp_path_factory.mktemp("ray"))) as session,
    ):
        patch.setenv("MLFLOW_TRACKING_URI", tracking_uri)
        assert session.ray.is_initialized()
        yield session
