from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from specklesim import InputError, gamma_vectors, random_field, render, write_render
from specklesim.fields.correlations import scintillation
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.quantiles import gamma_log_quantiles
from tests.support import agrees, bands, lag_correlation, plain_scene, same

TRIANGLE = [[1, 0], [2, 5], [5, 0]]
LAWS = [
    ({"law": "gamma", "shape": 3}, stats.gamma(3, scale=1 / 3)),
    ({"law": "Inverse Gamma", "shape": 6}, stats.invgamma(6, scale=5)),
    ({"law": "lognormal", "log_variance": 0.3}, stats.lognorm(0.3**0.5, scale=np.exp(-0.15))),
    ({"law": "weibull", "shape": 1.5}, stats.weibull_min(1.5)),
    ({"law": "beta", "a": 4, "b": 2}, stats.beta(4, 2)),
    ({"law": "rice", "c": 1}, stats.rice(2**0.5, scale=0.5**0.5)),
    ({"law": "rice", "c": 0}, stats.rayleigh(scale=0.5**0.5)),
    ({"law": "wave-height", "kappa": 0}, stats.weibull_min(2)),
    ({"law": "nakagami", "nu": 2, "scale": 3}, stats.nakagami(2, scale=3)),
    ({"law": "table", "density": TRIANGLE}, stats.triang(0.25, 1, 4)),
    ({"law": stats.invgauss(0.3)}, stats.invgauss(0.3)),
]
IDS = [str(spec["law"])[:12] for spec, _ in LAWS]


@pytest.mark.parametrize(("spec", "exact"), LAWS, ids=IDS)
def test_a_law_matches_scipy_in_both_tails(spec, exact):
    law, scores = LawSettings(**spec).build(), np.linspace(0, 5.7, 101)
    np.testing.assert_allclose(exact.cdf(law.quantiles(-scores)), special.ndtr(-scores), rtol=2e-3)
    np.testing.assert_allclose(exact.sf(law.quantiles(scores)), special.ndtr(-scores), rtol=2e-3)
    np.testing.assert_allclose(law.cdf(exact.ppf([0.01, 0.5, 0.9])), [0.01, 0.5, 0.9], rtol=1e-6)
    np.testing.assert_allclose((law.mean, law.variance), exact.stats("mv"), rtol=1e-5)
    assert np.isfinite(law.values).all()
    assert (np.diff(law.values) > -1e-12).all()


@pytest.mark.parametrize(("spec", "exact"), LAWS, ids=IDS)
def test_every_law_gets_its_correlation_and_only_scenes_scale_it(spec, exact):
    correlation = {"model": "exponential", "length": 3}
    field = random_field((1024, 1024), spec, correlation)
    assert agrees([band.mean() for band in bands(field)], exact.mean())
    assert agrees(lag_correlation(field, 3, 0), np.exp(-1), 0.003)
    assert not agrees(lag_correlation(field, 3, 0), np.exp(-1.15), 0.003)
    sigma = render(plain_scene({"mean": 5, "texture": spec, "correlation": correlation}, 1024)).sigma
    assert agrees([band.mean() for band in bands(sigma)], 5)


def test_the_papers_reference_values():
    scores = special.ndtri([0.01, 0.1, 0.5, 0.9, 0.99])
    waves = LawSettings(law="wave-height", kappa=0.5).build().quantiles(scores)
    np.testing.assert_allclose(waves, [0.21385, 0.55872, 0.99715, 1.28883, 1.43866], atol=6e-6)
    rice = LawSettings(law="rice", c=1).build().quantiles(scores)
    np.testing.assert_allclose(rice, [0.16488, 0.52286, 1.24371, 2.08272, 2.79223], atol=1e-5)


@pytest.mark.parametrize("k", [0.003, 0.1, 1, 2, 4.2, 4.3, 10, 50])
def test_the_scintillation_spectrum_against_mpmath(k):
    with mpmath.workdps(50):
        x, third = mpmath.mpf(k) ** 2, mpmath.mpf(1) / 3
        factor = 8 * mpmath.gamma(17 * third / 2) / (11 * mpmath.gamma(7 * third) * x)
        exact = (
            2.577
            * x ** (-4 * third)
            * (1 - factor * (mpmath.expj(x) * mpmath.hyperu(0.5, -4 * third, -1j * x)).imag)
        )
    assert scintillation([np.array(float(k))]) == pytest.approx(float(exact), rel=2e-4)


def test_a_sample_is_imitated():
    sample = stats.gamma(2).ppf(np.arange(0.5, 4000) / 4000)[::-1]
    assert (
        stats.kstest(random_field(50_000, {"law": "table", "sample": sample}), stats.gamma(2).cdf).pvalue
        > 0.01
    )


@pytest.mark.parametrize(
    "text",
    [
        "x,density\n1,0\n2.0,5\n5,0\n",
        "Title\r\nx;p\r\n5;0\r\n\r\n1;0\r\n2,0;5,0\r\n",
        "1\t0\n2\t5 # peak\n5\t0",
    ],
)
def test_a_table_comes_from_a_file_however_saved_and_travels_with_the_recipe(text):
    Path("p.csv").write_bytes(text.encode("utf-16"))
    listed, filed = (
        plain_scene({"mean": 1, "texture": {"law": "table", "density": each}}, 32)
        for each in (TRIANGLE, "p.csv")
    )
    write_render(filed, "out")
    write_render(filed, "out")
    Path("p.csv").unlink()
    assert same(render("out/recipe.toml").sigma, render(listed).sigma)


@pytest.mark.parametrize(
    ("texture", "words"),
    [
        ({"law": "norm"}, "can be negative"),
        ({"law": "table", "density": [[-1, 1], [1, 1]]}, "can be negative"),
        ({"law": "pareto", "b": 0.9}, "no mean"),
        ({"law": "inverse-gamma", "shape": 1}, "no mean"),
        ({"law": "inverse-gamma", "shape": 2}, 'of = "gaussian"'),
        ({"law": "pareto", "b": -1}, "does not allow"),
        ({"law": "nakagam"}, 'did you mean "nakagami"'),
        ({"law": "beta", "a": 1}, r"texture\.b: missing"),
        ({"law": "weibull", "shape": 2, "method": "reduction"}, "gamma fields only"),
        ({"law": stats.poisson(3)}, "frozen continuous"),
        ({"law": "table"}, "either density"),
    ],
)
def test_a_scene_refuses(texture, words):
    with pytest.raises(InputError, match=words):
        plain_scene({"mean": 1, "texture": texture, "correlation": {"model": "gaussian", "length": 3}})


def test_a_law_with_no_variance_takes_a_gaussian_correlation():
    correlation = {"model": "gaussian", "length": 3, "of": "gaussian"}
    scores = special.ndtri(stats.cauchy.cdf(random_field((512, 512), stats.cauchy(), correlation)))
    assert agrees(lag_correlation(scores, 0, 3), np.exp(-1))


def test_ronnings_vectors():
    covariance = np.array([[2, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 3.3]])
    vectors = gamma_vectors(covariance, 128_000, seed=1)
    assert agrees([np.cov(part.T) for part in bands(vectors)], covariance)
    assert not agrees([np.cov(part.T) for part in bands(vectors)], covariance * 1.05)
    for values, shape in zip(vectors.T, covariance.diagonal(), strict=True):
        assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > 1e-3
    with pytest.raises(InputError, match="row 0 of covariance shares more"):
        gamma_vectors([[1, 2], [2, 9]])


@pytest.mark.parametrize("shape", [0.5, 1, 4.4, 1000])
def test_gamma_quantiles_between_their_nodes_are_scipys(shape):
    scores = np.linspace(0, 9, 1001)
    tails = stats.norm.sf(scores)
    exact = np.log([stats.gamma.ppf(tails, shape), stats.gamma.isf(tails, shape)])
    assert np.abs(gamma_log_quantiles(shape, np.array([-scores, scores])) - exact).max() < 1e-6
