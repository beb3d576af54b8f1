import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from specklesim.stats import g0_amplitude, g0_intensity, k_amplitude, k_intensity

PARAMETERS = [
    (0.05, 1),
    (0.5, 0.5),
    (1, 1),
    (2.5, 3),
    (3, 3),
    (24.5, 4.4),
    (2, 100),
    (100, 100),
    (1000, 1),
    (1000, 100),
    (999.5, 0.5),
]
LEVELS = [1e-12, 1e-5, 0.3]


def k_exact(z, shape, looks):
    """Density, cdf and sf, by integrating the smaller factor's law over the log of the larger."""
    a, b, t = mpmath.mpf(max(shape, looks)), mpmath.mpf(min(shape, looks)), mpmath.mpf(z) * shape * looks
    pdf = (
        2
        * t ** ((a + b) / 2)
        * mpmath.besselk(a - b, 2 * mpmath.sqrt(t), maxprec=60_000)
        / mpmath.gamma(a)
        / mpmath.gamma(b)
        / z
    )
    low, high = (
        (min(mpmath.log(t), 0) - 45 / a, 5)
        if a < 20
        else (mpmath.log(a) - 22 / a**0.5, mpmath.log(a) + 12 / a**0.5)
    )
    step = min(0.2, 0.3 / float(a) ** 0.5)
    cdf = sum(
        step
        * mpmath.exp(a * u - mpmath.exp(u) - mpmath.loggamma(a))
        * (mpmath.gammainc(b, 0, x, regularized=True) if x < 1e4 else 1)
        for u in mpmath.arange(low, high, step)
        for x in [t * mpmath.exp(-u)]
    )
    return pdf, cdf, 1 - cdf


def g0_exact(z, shape, looks):
    t = mpmath.mpf(z) * looks / (shape - 1 if shape > 1 else 1)
    pdf = t**looks * (1 + t) ** (-mpmath.mpf(shape) - looks) / mpmath.beta(looks, shape) / z
    if t > 1:
        sf = mpmath.betainc(shape, looks, 0, 1 / (1 + t), regularized=True)
        return pdf, 1 - sf, sf
    cdf = mpmath.betainc(looks, shape, 0, t / (1 + t), regularized=True)
    return pdf, cdf, 1 - cdf


def k_upper(z, shape, looks):
    """The far upper tail directly, since 1 − cdf would carry the quadrature's error."""
    a, b, t = mpmath.mpf(max(shape, looks)), mpmath.mpf(min(shape, looks)), mpmath.mpf(z) * shape * looks
    peak = (a - b + mpmath.sqrt((a - b) ** 2 + 4 * t)) / 2
    width = 1 / mpmath.sqrt(peak + t / peak)
    nodes = (peak * mpmath.exp(width * i / 3) for i in range(-45, 46))
    terms = (
        mpmath.exp(a * mpmath.log(x) - x - mpmath.loggamma(a)) * mpmath.gammainc(b, t / x, regularized=True)
        for x in nodes
    )
    return width / 3 * sum(terms)


@pytest.mark.parametrize(("shape", "looks"), PARAMETERS)
@pytest.mark.parametrize(
    ("law", "amplitude", "exact"),
    [(k_intensity, k_amplitude, k_exact), (g0_intensity, g0_amplitude, g0_exact)],
    ids=["k", "g0"],
)
@pytest.mark.slow
def test_against_mpmath(law, amplitude, exact, shape, looks):
    frozen, root = law(shape, looks), amplitude(shape, looks)
    for p in LEVELS:
        for upper in (False, True):
            z = float(frozen.isf(p) if upper else frozen.ppf(p))
            with mpmath.workdps(30):
                pdf, *tails = exact(z, shape, looks)
                tail = k_upper(z, shape, looks) if law is k_intensity and upper and p < 0.1 else tails[upper]
            got = [p, (frozen.sf if upper else frozen.cdf)(z), (root.sf if upper else root.cdf)(z**0.5)]
            np.testing.assert_allclose(got, float(tail), rtol=1e-9)
            np.testing.assert_allclose(
                [frozen.pdf(z), np.exp(frozen.logpdf(z)), root.pdf(z**0.5) / 2 / z**0.5],
                float(pdf),
                rtol=1e-9,
            )


@pytest.mark.parametrize(
    "law", [k_intensity, k_amplitude, g0_intensity, g0_amplitude], ids=lambda law: law.name
)
def test_moments_and_sampling(law):
    frozen = law(6, 2.5, scale=3)
    for order in (1, 2, 3):
        assert frozen.moment(order) == pytest.approx(frozen.expect(lambda x, n=order: x**n), rel=1e-6)
    sample = frozen.rvs(50_000, random_state=1)
    assert (
        stats.kstest(sample, frozen.cdf).pvalue
        > 0.01
        > 1e-4
        > stats.kstest(sample, law(4.5, 2.5, scale=3).cdf).pvalue
    )


def test_scale_is_the_mean_and_missing_moments_are_infinite():
    assert k_intensity.stats(2, 3, scale=5) == pytest.approx((5, 25 * (1.5 * 4 / 3 - 1)))
    assert g0_intensity.stats(1.5, 3, scale=5) == (pytest.approx(5), np.inf)
    assert g0_intensity.mean(0.7, 1) == np.inf


@given(st.floats(0.2, 1000), st.floats(0.5, 100), st.floats(-12, -0.01))
def test_quantiles_invert_and_tails_add_to_one(shape, looks, exponent):
    for law in (k_intensity(shape, looks), g0_intensity(shape, looks)):
        z = law.isf(10**exponent)
        assert law.sf(z) == pytest.approx(10**exponent, rel=1e-9, abs=0)
        assert law.sf(z) + law.cdf(z) == pytest.approx(1, abs=1e-10)


def test_broadcasting_and_the_ends():
    got = k_intensity.cdf([[0.5], [2]], [1, 2, 3], 4)
    assert got[1, 2] == k_intensity.cdf(2, 3, 4)
    assert got.shape == (2, 3)
    assert k_intensity.sf([-1, 0, 1e300, np.inf], 2, 1).tolist() == [1, 1, 0, 0]
    assert k_intensity.pdf([0, 1e300, np.inf], 2, 1).tolist() == pytest.approx([2, 0, 0])
    assert k_amplitude.pdf(0, 1, 1) == pytest.approx(0)
    assert k_intensity.pdf(0, 30, 3) == 0
