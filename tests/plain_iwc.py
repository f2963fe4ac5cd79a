"""The IWC's single-stock trials in plain NumPy: the true stock, and the constants that each trial needs."""

import numpy as np
from scipy.optimize import brentq

AGES = np.arange(21)
SURVIVAL = np.exp(-0.04 - 0.03 * np.maximum(AGES - 4, 0) / 16)


def ogive(middle=7):
    return np.where(AGES == 0, 0, np.where(AGES > 18, 1, 1 / (1 + np.exp(-(AGES - middle) / 1.2))))


def per_calf(rate, exposed):
    numbers = np.r_[1, np.cumprod(SURVIVAL * (1 - rate * exposed))[:-1]]
    numbers[-1] /= 1 - SURVIVAL[-1] * (1 - rate)
    return numbers


def resilience_and_z(msyr, on_mature, msyl=0.6, middle=7):
    def birth_rate(rate):
        return 1 / (ogive(middle) @ per_calf(rate, ogive(middle) if on_mature else AGES > 0))

    excess = birth_rate(msyr) - birth_rate(0)
    slope = (birth_rate(msyr + 1e-6) - birth_rate(msyr - 1e-6)) / 2e-6
    z = brentq(lambda z: msyr * slope / excess * (msyl**-z - 1) / z - 1, 1e-3, 30)
    return excess / birth_rate(0) / (1 - msyl**z), z


def mature_path(K, A, z, on_mature, catches, middle=7):
    mature, numbers = ogive(middle), per_calf(0, 0)
    numbers = numbers * K / (mature @ numbers)
    birth_rate, capacity = numbers[0] / K, K if on_mature else numbers[1:].sum()
    recruited, others, path = mature * numbers, (1 - mature) * numbers, [K]
    joining = np.diff(mature) / np.maximum(1 - mature[:-1], 1e-300)
    for catch in catches:
        spared = max(1 - catch / recruited.sum(), 0) * recruited * SURVIVAL
        young = (others * SURVIVAL)[:-1]
        recruited, others = np.r_[0, spared[:-1] + joining * young], np.r_[0, (1 - joining) * young]
        recruited[-1] += spared[-1]
        path.append(mature @ (recruited + others))
        density = path[-1] if on_mature else (recruited + others).sum()
        others[0] = max(0, birth_rate * path[-1] * (1 + A * (1 - (density / capacity) ** z)))
    return np.array(path)


def constants(msyr, on_mature, depletion, msyl=0.6, middle=7, catch=1.0):
    """A, z, and the K at which thirty years of that catch leave the mature stock at that depletion."""
    A, z = resilience_and_z(msyr, on_mature, msyl, middle)
    K = brentq(
        lambda K: mature_path(K, A, z, on_mature, [catch] * 30, middle)[-1] / K - depletion, 5 * catch, 1e5, xtol=1e-9
    )
    return {"A": A, "z": z, "K": K}


def catch_limit(catches, years, estimates, covariance, zeros=(), percentile=0.402, slope=3):
    """The Catch Limit Algorithm by its definition: even grids of productivity, final depletion and bias."""
    mu, D = np.meshgrid((np.arange(100) + 0.5) / 2000, (np.arange(600) + 0.5) / 600)

    def path(K):
        numbers = [K]
        for catch in catches:
            now = numbers[-1]
            numbers.append(np.maximum(now - catch + 1.4184 * mu * now * (1 - (now / K) ** 2), 1e-9))
        return np.array(numbers)

    low, high = 0 * D + 1, 0 * D + 1e9
    for _ in range(36):
        K = np.sqrt(low * high)
        low, high = np.where(short := path(K)[-1] < D * K, K, low), np.where(short, high, K)
    numbers, weights, precision = path(K), 0, np.linalg.inv(covariance)
    misses = np.log(estimates / np.moveaxis(numbers[years], 0, -1))
    for bias in (np.arange(150) + 0.5) / 150 * 1.6667:
        errors, sightings = misses - np.log(bias), sum(bias * numbers[year] / one for year, one in zeros)
        weights = weights + np.exp(-(((errors @ precision) * errors).sum(-1) / 2 + sightings) / 16)
    limits = (slope * mu * numbers[-1] * np.maximum(D - 0.54, 0)).ravel()
    order = np.argsort(limits)
    return limits[order][np.searchsorted(np.cumsum(weights.ravel()[order]), percentile * weights.sum())]
