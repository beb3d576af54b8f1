"""Each filter's definition, written slowly and plainly."""

import itertools

import numpy as np
from scipy import integrate, ndimage, optimize, stats


def windowed(image, size, rule):
    return ndimage.generic_filter(
        image, lambda w: rule(w.reshape(size, size), w[w.size // 2]), size, mode="nearest"
    )


def kuan_rule(values, pixel, noise):
    values = values[~np.isnan(values)]
    mean, variance = values.mean(), values.var(ddof=1) if values.size > 1 else 0
    return mean + (max(variance - mean**2 * noise, 0) / (1 + noise) / variance if variance else 0) * (
        pixel - mean
    )


def boxcar(image, looks):
    return windowed(image, 7, lambda window, _: np.nanmean(window))


def median(image, looks):
    return windowed(image, 7, lambda window, _: np.nanmedian(window))


def kuan(image, looks, size=7):
    return windowed(image, size, lambda window, pixel: kuan_rule(window, pixel, 1 / looks))


def enhanced_lee(image, looks):
    def rule(window, pixel):
        mean = np.nanmean(window)
        ci, cu, most = np.nanstd(window, ddof=1) / mean, looks**-0.5, (1 + 2 / looks) ** 0.5
        weight = 1 if ci <= cu else 0 if ci >= most else np.exp(-(ci - cu) / (most - ci))
        return weight * mean + (1 - weight) * pixel

    return windowed(image, 7, rule)


def refined_lee(image, looks):
    y, x = np.mgrid[:7, :7]
    edges = [
        ([[-1, 0, 1], [-1, 0, 1], [-1, 0, 1]], {(1, 2): x >= 3, (1, 0): x <= 3}),
        ([[-1, -1, 0], [-1, 0, 1], [0, 1, 1]], {(2, 2): x + y >= 6, (0, 0): x + y <= 6}),
        ([[-1, -1, -1], [0, 0, 0], [1, 1, 1]], {(2, 1): y >= 3, (0, 1): y <= 3}),
        ([[0, -1, -1], [1, 0, -1], [1, 1, 0]], {(2, 0): y >= x, (0, 2): y <= x}),
    ]

    def rule(window, pixel):
        means = np.array([[np.nanmean(window[j : j + 3, i : i + 3]) for i in (0, 2, 4)] for j in (0, 2, 4)])
        _, sides = max(edges, key=lambda edge: round(abs((means * edge[0]).sum()), 9))
        side = min(sides, key=lambda at: round(abs(means[at] - means[1, 1]), 9))
        return kuan_rule(window[sides[side]], pixel, 1 / looks)

    return windowed(image, 7, rule)


def lee_sigma(image, looks):
    law = stats.gamma(looks, scale=1 / looks)

    def moment(order, low, high):
        return integrate.quad(lambda v: v**order * law.pdf(v), low, high)[0]

    low, high = optimize.fsolve(
        lambda ends: [moment(k, *ends) - 0.9 for k in (0, 1)], law.ppf([0.08, 0.98]), xtol=1e-12
    )
    noise, bright = moment(2, low, high) / 0.9 - 1, np.nanpercentile(image, 98)

    def rule(window, pixel):
        cores = [
            (window[j : j + 3, i : i + 3] > bright).sum() > 5 and window[j + 1, i + 1] > bright
            for j in (1, 2, 3)
            for i in (1, 2, 3)
        ]
        if pixel > bright and any(cores):
            return pixel
        prior = kuan_rule(window[2:5, 2:5], pixel, 1 / looks)
        chosen = window[(window >= low * prior) & (window <= high * prior)]
        return kuan_rule(chosen, pixel, noise) if chosen.size else prior

    return windowed(image, 7, rule)


def idan(image, looks, size=15, pixels=50):
    half = size // 2
    padded, out, cu = np.pad(image, half, constant_values=np.nan), np.empty_like(image), looks**-0.5
    for row, col in np.ndindex(image.shape):
        window = padded[row : row + size, col : col + size]
        seed = np.nanmedian(window[half - 1 : half + 2, half - 1 : half + 2])
        region, seen = [(half, half)], {(half, half)}
        for y, x in region:
            for at in itertools.product(
                range(max(y - 1, 0), min(y + 2, size)), range(max(x - 1, 0), min(x + 2, size))
            ):
                if at not in seen and len(region) < pixels:
                    seen.add(at)
                    region += [at] if abs(window[at] - seed) <= 2 / 3 * cu * seed else []
        mean = np.mean([window[at] for at in region])
        region += [at for at in seen - set(region) if abs(window[at] - mean) <= 2 * cu * mean]
        out[row, col] = (
            kuan_rule(np.array([window[at] for at in region]), window[half, half], 1 / looks)
            if mean == mean
            else mean
        )
    return out


def srad(image, looks):
    for step in range(50):
        padded = np.pad(image, 1, mode="edge")
        n, s, w, e = np.nan_to_num(
            [padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]] - image
        )
        gradient, laplacian = (n**2 + s**2 + w**2 + e**2) / image**2, (n + s + w + e) / image
        q2, q02 = (
            (gradient / 2 - laplacian**2 / 16) / (1 + laplacian / 4) ** 2,
            np.exp(-step * 0.25 / 6) ** 2 / looks,
        )
        c = np.pad(np.nan_to_num(np.clip(1 / (1 + (q2 - q02) / (q02 * (1 + q02))), 0, 1)), (0, 1))
        image = image + 0.25 / 4 * (c[:-1, :-1] * (n + w) + c[1:, :-1] * s + c[:-1, 1:] * e)
    return image


def ppb_pass(image, earlier, looks, size, search, typical, h):
    half, reach = size // 2, search // 2
    rows, cols = image.shape
    wide = np.pad(image, half + reach, constant_values=np.nan)
    amplitude = np.sqrt(wide)
    earlier = np.pad(earlier, half + reach, constant_values=np.nan)
    above, below = np.zeros((2, rows, cols))
    least = np.full((rows, cols), 1e300)

    def moved(values, dy, dx):
        return values[reach + dy :, reach + dx :][: rows + 2 * half, : cols + 2 * half]

    def inner(values):
        return values[half : half + rows, half : half + cols]

    for dy, dx in itertools.product(range(-reach, reach + 1), repeat=2):
        if dy == dx == 0:
            continue
        a, b = moved(amplitude, 0, 0), moved(amplitude, dy, dx)
        r, s = moved(earlier, 0, 0), moved(earlier, dy, dx)
        cost = (np.log((a / b + b / a) / 2) - typical) * size**2 / h + looks / 0.2 * (r - s) ** 2 / (r * s)
        cost[np.isnan(cost)] = 0
        cost = inner(ndimage.uniform_filter(cost, size))
        values = inner(moved(wide, dy, dx))
        cost[np.isnan(values)] = 1e300
        lower = np.minimum(least, cost)  # weights are taken against the best so far, or they would all be 0
        kept, weight = np.exp(lower - least), np.exp(lower - cost) * (cost < 1e300)
        above = kept * above + weight * np.nan_to_num(values)
        below = kept * below + weight
        least = lower
    return (above + image) / (below + 1)


#: The patch's side, the search window's and the passes of each stage in the authors' demonstration.
AUTHORS_SCHEDULE = [(1, 3, 1), (3, 7, 2), (5, 11, 3), (7, 21, 4)]


def ppb(image, looks, bandwidth, stages=AUTHORS_SCHEDULE, quantile=0.92):
    estimate = np.ones_like(image)
    for size, search, passes in stages:
        for _ in range(passes):
            estimate = ppb_pass(image, estimate, looks, size, search, *bandwidth(looks, size, quantile))
    return estimate


def tv(image, looks):
    """The minimiser of the objective itself, barely smoothed, by a general optimiser."""
    weight = 1.2 * looks**0.5

    def objective(flat, smoothing):
        u = flat.reshape(image.shape)
        dx, dy = np.diff(u, axis=1, append=u[:, -1:]), np.diff(u, axis=0, append=u[-1:])
        norm = np.sqrt(dx**2 + dy**2 + smoothing**2)
        divergence = np.diff(dx / norm, axis=1, prepend=0) + np.diff(dy / norm, axis=0, prepend=0)
        value = looks * (u + image * np.exp(-u)).sum() + weight * norm.sum()
        return value, (looks * (1 - image * np.exp(-u)) - weight * divergence).ravel()

    u = np.log(image).ravel()
    for smoothing in (1e-2, 1e-3, 1e-4):
        u = optimize.minimize(
            objective, u, (smoothing,), "L-BFGS-B", jac=True, options={"ftol": 1e-14, "maxiter": 3000}
        ).x
    return np.exp(u).reshape(image.shape)
