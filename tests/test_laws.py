import numpy as np
import pytest
from scipy import stats

from aoi_gym import InputError, Source
from aoi_gym import scenario as laws
from aoi_gym.engine.sampling import sample
from aoi_gym.scenario.parametric import Geometric
from aoi_gym.scenario.tabulated import from_scipy

TWINS = [
    (laws.Exponential(2), stats.expon(scale=2)),
    (laws.Rayleigh(3 * np.sqrt(np.pi / 2)), stats.rayleigh(scale=3)),
    (laws.Uniform(1, 4), stats.uniform(1, 3)),
    *(
        (family(*twin.stats()), twin)
        for family, twin in [
            (laws.LogNormal, stats.lognorm(1.2, scale=2)),
            (laws.Gamma, stats.gamma(0.04, scale=25)),
            (laws.Gamma, stats.gamma(7, scale=0.5)),
            (laws.Weibull, stats.weibull_min(0.6, scale=2)),
        ]
    ),
    *((from_scipy(twin), twin) for twin in [stats.beta(0.5, 3), stats.lomax(6), stats.chi2(3)]),
]


@pytest.mark.parametrize(("law", "twin"), TWINS, ids=lambda x: getattr(x, "family", ""))
def test_draws_and_moments_follow_the_law(law, twin):
    assert stats.kstest(sample(law, 100_000, 0), twin.cdf).pvalue > 1e-3
    assert [law.mean, law.variance] == pytest.approx(twin.stats(), rel=1e-4)
    level = law.mean
    assert law.excess(level, 2) == pytest.approx(
        twin.expect(lambda x: (x - level) ** 2, lb=level), rel=1e-4
    )


@pytest.mark.parametrize(
    ("law", "chances"),
    [
        (laws.Discrete([5, 0, 1, 9], [0.2, 0.3, 0.5, 0]), {0: 0.3, 1: 0.5, 5: 0.2, 9: 0}),
        (laws.Empirical([2, 7, 2, 2]), {2: 0.75, 7: 0.25}),
        (Geometric(0.25), {0: 0, 1: 0.25, 2: 0.1875}),
        (from_scipy(stats.binom(2, 0.5, loc=1)), {1: 0.25, 2: 0.5, 3: 0.25}),
        (laws.Gamma(3, 0), {3: 1}),
        (laws.Exponential(0), {0: 1}),
    ],
)
def test_discrete_draws(law, chances):
    draws = sample(law, 100_000, 0)
    for value, chance in chances.items():
        assert abs(np.mean(draws == value) - chance) <= 4 * np.sqrt(
            chance * (1 - chance) / draws.size
        )


def test_successive_draws_and_seeds_are_uncorrelated():
    first, second = (sample(laws.Exponential(1), 200_000, seed) for seed in (0, 1))
    for a, b in [(first, second), (first[1:], first[:-1])]:
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(a.size)


@pytest.mark.parametrize("twin", [stats.norm(5), stats.pareto(1.5), stats.pareto(2.05)])
def test_unusable_scipy_laws_are_refused(twin):
    with pytest.raises(InputError, match="scipy"):
        from_scipy(twin)


def test_a_source_takes_scipy_laws():
    source = Source(arrivals=stats.expon(scale=2), service=stats.uniform(0, 2))
    assert source.arrivals == laws.Exponential(2)
    assert source.service.mean == pytest.approx(1)
