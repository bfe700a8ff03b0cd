"""The draws depend on the specification and the seed, and not on how the job ran."""

import json
import shutil

import numpy as np
import pytest
from scipy import sparse

import parddc
from parddc.jit.team import team_with
from parddc.parallel import coordinator, worker
from parddc.store.chunked.draws import StoreWriter
from tests.parallel.jobs import DRAWS, assert_begins, assert_same_run, run, stored
from tests.small_models import THETA, small_model, with_unknown_rows


def timing(out):
    return json.loads((out / "run.json").read_text())["timing"]


@pytest.mark.parametrize("threads", [2, 3, 8])
def test_any_number_of_threads_gives_the_draws_of_one(spec, unbroken, out, threads):
    run(spec, out, "--threads", threads).expect()
    workers = timing(out)["workers"]
    assert len(workers) == threads
    assert sum(worker["deriving"] > 0 for worker in workers) >= min(threads, 6)  # though two have cold rungs
    assert_same_run(out, unbroken)


@pytest.mark.parametrize("ranks", [1, 2, 3, pytest.param(8, marks=pytest.mark.slow)])
def test_any_number_of_ranks_gives_the_draws_of_no_launcher(spec, unbroken, out, ranks):
    job = run(spec, out, ranks=ranks).expect()
    assert job.stderr.count("Sampling 2 chains of 4 rungs") == 1
    assert [worker["sampling"] > 0 for worker in timing(out)["workers"]].count(True) >= min(ranks, 6)
    assert_same_run(out, unbroken)


@pytest.mark.slow
def test_64_oversubscribed_ranks_give_the_draws_of_one(spec, tmp_path):
    for ranks in (1, 64):
        run(spec, tmp_path / str(ranks), "--chains", 8, "--rungs", 8, ranks=ranks).expect()
    assert_same_run(tmp_path / "64", tmp_path / "1")


def test_more_draws_extend_a_finished_run(spec, unbroken, out):
    run(spec, out, "--draws", 37).expect()
    run(spec, out, "--resume", "--threads", 3).expect()
    assert_same_run(out, unbroken)


def test_resuming_a_finished_run_never_shortens_it(spec, unbroken, out):
    shutil.copytree(unbroken, out)
    job = run(spec, out, "--resume", "--draws", 10).expect()
    assert f"already has {DRAWS} draws" in job.stderr
    assert_same_run(out, unbroken)
    assert timing(out) == timing(unbroken)


def test_thinning_keeps_every_third_draw(spec, unbroken, out):
    run(spec, out, "--thin", 3, "--draws", DRAWS // 3).expect()
    np.testing.assert_array_equal(stored(out)["locations"], stored(unbroken)["locations"][:, 2::3])


def test_an_independent_chain_does_not_depend_on_how_many_others_there_are(spec, tmp_path):
    for chains in (1, 3):
        run(spec, tmp_path / str(chains), "--rungs", 1, "--chains", chains).expect()
    assert stored(tmp_path / "1").identical(stored(tmp_path / "3").isel(chain=[0]))


def test_another_seed_gives_other_draws(spec, unbroken, out):
    run(spec, out, "--seed", 1).expect()
    assert not np.isin(stored(out)["scale"], stored(unbroken)["scale"]).any()
    with pytest.raises(AssertionError):
        assert_begins(out, unbroken)


OUTCOMES = {"walks": parddc.ChoiceProbability("walk", 0)}
CASES = {
    "independent chains": (lambda: small_model(outcomes=OUTCOMES), {"rungs": 1, "chains": 3}),
    "unknown transitions": (lambda: with_unknown_rows(small_model(outcomes=OUTCOMES)), {}),
    "finite horizon": (lambda: small_model(horizon=3), {"thin": 3, "draws": 10}),
    "the paper's moves": (small_model, {"algorithm": "paper", "draws": 10}),
    "fixed m": (small_model, {"components": 2}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_snapshot_holds_all_that_a_replica_carries(case, tmp_path, monkeypatch):
    """Replicas move to random threads every few sweeps, where they are rebuilt from their snapshots."""
    build, settings = CASES[case]
    model, generator = build(), np.random.default_rng(0)
    arguments = {"chains": 1, "rungs": 3, "warmup": 40, "draws": 30, "progress": False} | settings
    counts = 30 * parddc.solve(model, THETA).ccp
    parddc.sample(model, counts, out=tmp_path / "still", threads=1, **arguments)

    def shuffle(self, reports):
        self._next_owners = generator.integers(3, size=self._owners.shape)

    monkeypatch.setattr(coordinator.Coordinator, "_balance", shuffle)
    monkeypatch.setattr(coordinator.Coordinator, "_length", lambda self: int(generator.integers(1, 4)))
    monkeypatch.setattr(coordinator.Coordinator, "_send", _holding(coordinator.Coordinator._send))
    parddc.sample(model, counts, out=tmp_path / "moved", threads=3, **arguments)
    assert timing(tmp_path / "moved")["placements"] > 15
    assert_same_run(tmp_path / "moved", tmp_path / "still")


def test_draws_that_workers_compress_are_those_that_rank_0_would(tmp_path, monkeypatch):
    model = parddc.rust(states=3, discount=0.5)
    arguments = {"chains": 3, "warmup": 7, "components": 1, "progress": False, "threads": 2, "resume": True}
    counts, lengths = 5 * parddc.solve(model, [1.0, -0.2]).ccp, []
    write_packed = StoreWriter.write_packed

    def counting(self, by_chain):
        lengths.append(sum(part.rows for part in by_chain[0]))
        write_packed(self, by_chain)

    monkeypatch.setattr("parddc.store.chunked.draws.MANY_CHAINS", 3)
    for bound in ("LEAST_PACKED_ROWS", "MOST_PACKED_ROWS"):  # or the chunks would follow the first goal
        monkeypatch.setattr(f"parddc.store.chunked.draws.{bound}", 256)
    monkeypatch.setattr(StoreWriter, "write_packed", counting)
    for name, length, goals in (("short batches", 50, [530]), ("long batches", 300, [10, 530])):
        monkeypatch.setattr(
            coordinator.Coordinator, "_length", lambda self, n=length: n * (not self._pending)
        )
        for draws in goals:
            parddc.sample(model, counts, out=tmp_path / name, draws=draws, **arguments)
    assert lengths == [18, 10, 274]
    assert_same_run(tmp_path / "long batches", tmp_path / "short batches")


def test_spare_cores_share_a_large_likelihood_and_change_no_draw(tmp_path, monkeypatch):
    states, generator = 700, np.random.default_rng(0)
    moves = [sparse.csr_array(np.roll(np.eye(states), step, axis=1)) for step in (1, 3)]
    model = parddc.Model(moves, generator.normal(size=(states, 2, 2)), 0.9, horizon=16)
    counts, teams = 0.01 * parddc.solve(model, [1.0, -0.5]).ccp, []
    arguments = {"chains": 1, "warmup": 2, "draws": 3, "components": 1, "progress": False}
    monkeypatch.setattr(worker, "team_with", lambda helpers: teams.append(helpers) or team_with(helpers))
    for threads in (1, 2):
        parddc.sample(model, counts, out=tmp_path / str(threads), threads=threads, **arguments)
    parddc.sample(
        small := small_model(horizon=3), 30 * parddc.solve(small, THETA).ccp, threads=2, **arguments
    )
    assert teams == [1]
    assert_same_run(tmp_path / "2", tmp_path / "1")


def _holding(send):
    return lambda self, end, save, holds: send(self, end, save, True)
