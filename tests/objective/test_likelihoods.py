"""Each likelihood's density, deviance and information, against statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lss_dask.objective.losses import named_loss

F, LOG = sm.families, sm.families.links.Log()
PEERS = {
    "squared": ({}, F.Gaussian()),
    "poisson": ({}, F.Poisson()),
    "gamma": ({}, F.Gamma(LOG)),
    "tweedie": ({"power": 1.3}, F.Tweedie(LOG, var_power=1.3)),
    "negative_binomial": ({"theta": 2.5}, F.NegativeBinomial(alpha=0.4)),
    "logistic": ({}, F.Binomial()),
    "probit": ({}, F.Binomial(F.links.Probit())),
}


@pytest.mark.parametrize("name", PEERS)
def test_a_likelihood_equals_statsmodels(name):
    rng, (options, peer) = np.random.default_rng(0), PEERS[name]
    loss, z = named_loss(name, **options), rng.normal(size=400)
    y = 1.0 * rng.poisson(0.7 if loss.traits.classify else 3, 400) + (name == "gamma")
    y = np.minimum(y, 1) if loss.traits.classify else y
    mean, scale = peer.link.inverse(z), 1.0 if loss.traits.unit_dispersion else 0.7
    information = loss._expected_curvature(z)
    information = loss.curvature(z, y) if information is None else information
    assert loss.traits.likelihood
    for own, expected in [
        (information, peer.weights(mean)),
        (2 * loss.value(z, y), peer._resid_dev(y, mean)),
        (loss._log_likelihood(z, y, scale), peer.loglike_obs(y, mean, scale=scale)),
        (loss.slope(z, y), (loss.value(z + 1e-5, y) - loss.value(z - 1e-5, y)) / 2e-5),
        (loss.curvature(z, y), (loss.slope(z + 1e-5, y) - loss.slope(z - 1e-5, y)) / 2e-5),
    ]:
        np.testing.assert_allclose(own, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.9, 1.99])
@pytest.mark.parametrize("dispersion", [1e-3, 0.1, 3.0])
def test_the_tweedie_density_has_mass_one(power, dispersion):
    loss, logs = named_loss("tweedie", power=power), np.linspace(-200, 6, 20_600)
    y = np.append(0.0, np.exp(logs))
    density = np.exp(loss._log_likelihood(np.zeros(len(y)), y, dispersion))
    assert density[0] + np.trapezoid(density[1:] * y[1:], logs) == pytest.approx(1, abs=1e-7)


def test_probit_keeps_its_digits_in_the_tails():
    loss, z = named_loss("probit"), np.array([-1e150, -1e9, -201, -199, 30, 1e9, 1e150])
    y = np.ones(len(z))
    np.testing.assert_allclose(loss.slope(z, y)[:4], (z + 1 / z)[:4], rtol=1e-8)
    np.testing.assert_allclose(loss.curvature(z, y)[:4], 1 - z[:4] ** -2, rtol=1e-8)
    assert loss.value(z, y)[4] == pytest.approx(stats.norm.sf(30), rel=1e-10, abs=0)
    assert not loss.curvature(z, y)[5:].any() and not loss._expected_curvature(z)[[0, -1]].any()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-4, 7), st.floats(-5, 8), st.integers(0, 3000))
def test_derivatives_by_theta_are_the_density_s(t, z, count):
    def cost(t, z):
        return -stats.nbinom.logpmf(count, np.exp(t), 1 / (1 + np.exp(z - t)))

    def terms(t, z):
        loss = named_loss("negative_binomial", theta=np.exp(t))
        return loss.theta_terms(np.array([z]), np.array([1.0 * count]))[:, 0]

    h = 1e-3
    found = [
        cost(t + h, z) - cost(t - h, z),
        terms(t + h, z)[0] - terms(t - h, z)[0],
        terms(t, z + h)[0] - terms(t, z - h)[0],
    ]
    np.testing.assert_allclose(terms(t, z), np.array(found) / (2 * h), rtol=1e-4, atol=1e-6)


def test_a_huge_theta_gives_poisson():
    z, y = np.array([0.3, 1.0, 14.0, -800.0]), np.array([0.0, 7.0, 1.2e6, 0.0])
    loss, poisson = named_loss("negative_binomial", theta=1e18), named_loss("poisson")
    np.testing.assert_allclose(loss._log_likelihood(z, y), poisson._log_likelihood(z, y), 1e-9)
    limit = 0.5 * ((y - np.exp(z)) ** 2 - y)  # the score test of overdispersion
    np.testing.assert_allclose(1e18 * loss.theta_terms(z, y)[0], limit, 1e-8)
