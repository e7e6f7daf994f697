"""Rank 0's scheduling, against simulated ranks on a simulated clock, so that no load can disturb it."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from meshtailor.stochastic import team
from meshtailor.stochastic.collocation import Collocation
from meshtailor.stochastic.multilevel import Levels
from meshtailor.stochastic.pilot import Pilot
from meshtailor.stochastic.points import RandomPoints, SobolPoints
from meshtailor.stochastic.store import Records, SampleStore
from meshtailor.stochastic.target import ErrorTarget
from support_sampling import Lognormal, ToyHierarchy, falling

SMOOTH = falling(30, 3)
DONE = SimpleNamespace(Test=lambda: True)


class Cluster:
    """Stands in for the clock, and for the communicator as rank 0 sees it. A sample takes its model's cost.

    As in MPICH, a probe that finds nothing takes in one message, which only the next probe finds.
    """

    rank = 0

    def __init__(self, size, monkeypatch):
        self.size, self.now, self.busy, self.reports = size, 0.0, 0.0, 0
        self.free, self.on_the_way, self.taken_in = np.zeros(size), [], []
        self.team = team.Team(self, MPI.COMM_SELF)
        self.store = SampleStore(self.team, Records(2))
        share = self.team.share

        def sharing(streams, *rest):
            self.streams = streams
            return share(streams, *rest)

        self.team.share, self.team.work = sharing, self.work
        monkeypatch.setattr(team, "time", SimpleNamespace(monotonic=lambda: self.now, sleep=self.sleep))

    @property
    def busy_share(self):
        return self.busy / (self.size * self.now)

    def sleep(self, seconds):
        self.now += seconds

    def solve(self, at, indices):
        seconds = len(indices) * self.streams[at].model.cost
        self.busy += seconds
        return at, self.streams[at].solve(np.asarray(indices)), seconds

    def work(self, _streams, chunk):
        report = self.solve(*chunk)
        self.sleep(report[2])
        return report

    def isend(self, chunk, rank):
        if chunk:
            report = self.solve(*chunk)
            self.free[rank] = max(self.free[rank], self.now) + report[2]
            self.on_the_way = sorted([*self.on_the_way, (self.free[rank], rank, report)], key=lambda m: m[0])
        return DONE

    def improbe(self, status):
        if self.taken_in:
            _, status.source, report = self.taken_in.pop()
            self.reports += 1
            return SimpleNamespace(irecv=lambda: SimpleNamespace(test=lambda: (True, report)))
        if self.on_the_way and self.on_the_way[0][0] <= self.now:
            self.taken_in.append(self.on_the_way.pop(0))
        return None

    def Ibarrier(self):
        return DONE

    def bcast(self, value):
        return value


@pytest.fixture
def cluster(monkeypatch):
    return partial(Cluster, monkeypatch=monkeypatch)


def model(cost, batch_size=1, **options):
    made = Lognormal(SMOOTH, cost=cost, **options)
    made.batch_size = batch_size
    return made


@pytest.mark.parametrize(
    ("ranks", "cost", "batch_size", "samples_a_rank"),
    [(8, 0.01, 1, 200), (16, 0.01, 8, 200), (16, 0.01, 256, 300), (128, 0.01, 8, 200), (16, 1.0, 1, 2)],
)
def test_ranks_are_kept_busy(cluster, ranks, cost, batch_size, samples_a_rank):
    many, sampled = cluster(ranks), model(cost, batch_size)
    Levels([sampled], partial(RandomPoints, 0), many.store).sample(ranks * samples_a_rank)
    assert sampled.solves == ranks * samples_a_rank
    assert many.busy_share > 0.9


def test_levels_of_unlike_cost_keep_ranks_busy(cluster):
    many, models = cluster(16), [model(0.002 * 6**level, 8, bias=0.2 / 4**level) for level in range(3)]
    Levels(models, partial(RandomPoints, 0), many.store).result([8000, 1000, 200])
    assert many.busy_share > 0.9


def test_rank_0_hears_of_many_samples_at_once(cluster):
    many = cluster(32)
    Levels([model(0.01, 8)], partial(RandomPoints, 0), many.store).sample(64_000)
    assert many.reports < 64_000 / 30


class CostlyHierarchy(ToyHierarchy):
    def model(self, index, modes):
        made = super().model(index, modes)
        made.cost, made.batch_size = 1e4 * made.cost, 1
        return made


def test_a_pilot_gains_from_more_ranks_than_it_has_points_and_chooses_the_same(cluster):
    def plan(ranks):
        many, hierarchy = cluster(ranks), CostlyHierarchy(falling(600, 1.5), ratio=0.55)
        made = Pilot(hierarchy, ErrorTarget(1e-2), SobolPoints(0, 99, 1), many.store, 1, range(1, 2)).plan()
        return many.now, [each.name for each in made.models], made.bias

    (_, *alone), (slow, *_), (fast, *shared) = plan(1), plan(24), plan(128)
    assert shared[0] == alone[0] and shared[1] == pytest.approx(alone[1], rel=1e-12)
    assert fast < 0.7 * slow


def test_sparse_grids_fill_more_ranks_than_the_first_has_points(cluster):
    def sample(ranks):
        many, sampled = cluster(ranks), model(1.0)
        sampler = Collocation(sampled, sampled.slopes**2, SobolPoints(0, replicates=1), many.store)
        return many, sampler.sample_to(ErrorTarget(1e-5), np.zeros(2), np.arange(2))

    (one, alone), (many, shared) = sample(1), sample(256)
    assert shared.terms[0].count == alone.terms[0].count
    assert shared.estimate.mean == pytest.approx(alone.estimate.mean, rel=1e-12)
    assert many.now < np.ceil(one.now / 256) + 1.1
