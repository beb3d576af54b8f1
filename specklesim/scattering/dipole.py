"""A centre-fed dipole: a thin open tube whose current is piecewise linear along it.

The electric field integral equation is solved by the method of moments, with triangle functions and Galerkin testing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants, optimize, special

from specklesim.base.blocks import Array
from specklesim.base.input_checks import number
from specklesim.base.staging import MARK, Destination
from specklesim.errors import InputError
from specklesim.scattering.sheet import ETA

#: The dipole of Soliman and others: 2.7 cm long, with a diameter of 1/20 of that and a gap of 1/18.
LENGTH = 0.027
#: So many segments follow the current of a dipole of up to so many wavelengths.
SEGMENTS = 32
MAX_WAVELENGTHS = 2
#: Along an arm, nodes are a blend of even and cosine spacing, raised to a power that moves them towards the tip.
_EVEN_SHARE = 0.3
_COSINE_SHARE = 0.7
_TIPWARD = 0.9
#: The first resonance of any dipole that is allowed lies at a length of so many wavelengths.
_RESONANT_LENGTHS = np.linspace(0.36, 0.52, 17)
#: The feed's field is averaged over so many points of the gap.
_FEED_POINTS = 400


def wavenumber(frequency: Any) -> float:
    return 2 * np.pi * number(frequency, 1e3, 1e15, "frequency, in hertz,") / constants.c


def _clustered(count: int) -> tuple[Array, Array]:
    """Return a Gauss rule on (0, 1) drawn towards both ends, where the integrands have logarithms."""
    t, w = special.roots_sh_legendre(count)
    return t**3 * (10 - 15 * t + 6 * t**2), 30 * t**2 * (1 - t) ** 2 * w


@dataclass(frozen=True)
class Dipole:
    """A dipole, with its dimensions in metres. The feed is a uniform field across the gap."""

    length: float
    radius: float
    gap: float

    @classmethod
    def of(cls, length: Any, radius: Any, gap: Any) -> "Dipole":
        length = number(length, 1e-9, 1e5, "the dipole's length")
        if radius is None:
            radius = length / 40
        if gap is None:
            gap = length / 18
        # Past these the tube is no longer thin, or the gap no longer small.
        radius = number(radius, length * 1e-7, length / 20, "the dipole's radius")
        gap = number(gap, length / 1000, length / 4, "the dipole's gap")
        return cls(length, radius, gap)

    @cached_property
    def nodes(self) -> Array:
        """The nodes along the wire. They lie closer at the tips, where the charge gathers, and at the feed."""
        t = np.linspace(0, 1, SEGMENTS // 2 + 1)
        arm = (_EVEN_SHARE * t + _COSINE_SHARE * (1 - np.cos(np.pi * t)) / 2) ** _TIPWARD
        return self.length / 2 * np.concatenate([-arm[:0:-1], arm])

    def _tested(self, rule: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """Return points along the wire, and there each triangle function and its slope, times the weights."""
        steps = np.diff(self.nodes)
        (t, w) = rule
        positions = (self.nodes[:-1, None] + steps[:, None] * t).ravel()
        weights = np.outer(steps, w).ravel()
        hats = np.eye(SEGMENTS + 1)[1:-1]
        values = np.array([np.interp(positions, self.nodes, hat) for hat in hats])
        return positions, values * weights, np.repeat(np.diff(hats) / steps, len(t), axis=1) * weights

    @cached_property
    def samples(self) -> tuple[Array, Array, Array]:
        return self._tested(special.roots_sh_legendre(2))

    @cached_property
    def _static(self) -> tuple[Array, Array]:
        """The static current and charge terms of 1/R, in closed form along the tube, and averaged round it."""
        positions, values, slopes = self._tested(_clustered(12))
        turns, weights = _clustered(16)
        u = (self.nodes - positions[:, None])[..., None]
        across = 2 * self.radius * np.sin(np.pi * turns / 2)
        plain, first = (np.diff(each @ weights) for each in (np.arcsinh(u / across), np.hypot(u, across)))
        steps = np.diff(self.nodes)
        rising = (first - u[:, :-1, 0] * plain) / steps
        currents = values @ (rising[:, :-1] + (plain - rising)[:, 1:])
        charges = slopes @ -np.diff(plain / steps)
        return (currents + currents.T) / 2, (charges + charges.T) / 2

    def matrix(self, k: float) -> Array:
        """Return the impedance matrix at the wavenumber k: the static terms, and the smooth rest of the kernel."""
        wavelengths = k * self.length / (2 * np.pi)
        if not 1e-3 <= wavelengths <= MAX_WAVELENGTHS:
            raise InputError(
                f"the dipole is {wavelengths:.3g} wavelengths long, outside the limits of 0.001 and "
                f"{MAX_WAVELENGTHS}; lengths are in metres and frequencies in hertz"
            )
        positions, values, slopes = self.samples
        distance = np.sqrt((positions - positions[:, None]) ** 2 + 2 * self.radius**2)
        smooth = np.expm1(-1j * k * distance) / distance
        (currents, charges) = self._static
        return impedances(k, currents + values @ smooth @ values.T, charges + slopes @ smooth @ slopes.T)

    def crossed_matrix(self, k: float) -> Array:
        """Return the impedance matrix of two dipoles at right angles about one centre. Only their charges couple."""
        positions, _, slopes = self.samples
        distance = np.sqrt(positions**2 + positions[:, None] ** 2 + 4 * self.radius**2)
        own = self.matrix(k)
        mutual = impedances(k, 0, slopes @ (np.exp(-1j * k * distance) / distance) @ slopes.T)
        return np.block([[own, mutual], [mutual.T, own]])

    @cached_property
    def feed(self) -> Array:
        """The excitation vector for one volt across the gap. The same weights give the current at the port."""
        positions = (np.arange(0.5, _FEED_POINTS) / _FEED_POINTS - 0.5) * self.gap
        return np.array([np.interp(positions, self.nodes, hat).mean() for hat in np.eye(SEGMENTS + 1)[1:-1]])

    def impedance(self, frequency: float) -> complex:
        return complex(1 / (self.feed @ np.linalg.solve(self.matrix(wavenumber(frequency)), self.feed)))

    @cached_property
    def resonance(self) -> float:
        """The lowest frequency at which the reactance is zero."""
        trials = _RESONANT_LENGTHS * constants.c / self.length
        above = next((each for each in trials if self.impedance(each).imag > 0), None)
        if above is None:
            raise InputError(
                "this dipole has no resonance to match the ports to; widen its gap, or give a reference impedance"
            )
        return float(optimize.brentq(lambda each: self.impedance(each).imag, trials[0], above))

    def port(self, reference: float | None) -> float:
        """Return the ports' impedance: as given, or else matched to the dipole alone at resonance."""
        if reference is None:
            return self.impedance(self.resonance).real
        return number(reference, 1e-3, 1e6, "the reference impedance")


def impedances(k: float, currents: Array | float, charges: Array) -> Array:
    """Return impedances from the tested integrals of the vector potential and of the scalar one."""
    return 1j * k * ETA / (4 * np.pi) * (currents - charges / k**2)


@overload
def dipole_impedance(
    length: float = ..., radius: float | None = ..., frequency: float = ..., *, gap: float | None = ...
) -> complex: ...


@overload
def dipole_impedance(
    length: float = ...,
    radius: float | None = ...,
    frequency: Sequence[float] | Array = ...,
    *,
    gap: float | None = ...,
) -> Array: ...


def dipole_impedance(
    length: float = LENGTH,
    radius: float | None = None,
    frequency: ArrayLike = 4.343e9,
    *,
    gap: float | None = None,
) -> complex | Array:
    """Return the input impedance in ohms of a centre-fed dipole in free space, at one frequency or an array of them.

    Parameters
    ----------
    length, radius, gap
        In metres. By default the radius is 1/40 of the length and the feed gap 1/18.
    frequency
        In hertz.

    Returns
    -------
    complex or numpy.ndarray
        With the shape of `frequency`.

    References
    ----------
    Soliman, Farahat, Hussein and Ammar, *Spatial Domain Generation of Random Surface Using Savitzky-Golay Filter
    for Simulation of Electromagnetic Polarimetric Systems*. The defaults are their dipole.

    Examples
    --------
    >>> import specklesim
    >>> round(specklesim.dipole_impedance(length=0.47, radius=0.001, frequency=299.79e6).real)
    70
    """
    dipole = Dipole.of(length, radius, gap)
    values = [dipole.impedance(each) for each in np.ravel(frequency)]
    if np.ndim(frequency) == 0:
        return values[0]
    return np.reshape(values, np.shape(frequency))


@dataclass(frozen=True)
class Sweep:
    """The result of `dipole_sweep`, in hertz and ohms."""

    frequencies: Array
    impedance: Array
    resonance: float
    reference: float

    @property
    def s11(self) -> Array:
        return (self.impedance - self.reference) / (self.impedance + self.reference)

    def touchstone(self) -> str:
        lines = [f"! {MARK}: a centre-fed dipole in free space", f"# HZ S RI R {self.reference:.10g}"]
        lines += [
            f"{f:.12g} {s.real:.10g} {s.imag:.10g}" for f, s in zip(self.frequencies, self.s11, strict=True)
        ]
        return "\n".join(lines) + "\n"

    def write_touchstone(self, path: str | PathLike[str]) -> None:
        """Save the sweep as a Touchstone file. It replaces any file of that name, as `numpy.save` would."""
        named = Path(path)
        with Destination(named.parent, named=named, force=True).staged() as stage:
            (stage / named.name).write_text(self.touchstone(), encoding="ascii")


def dipole_sweep(
    frequencies: ArrayLike,
    length: float = LENGTH,
    radius: float | None = None,
    *,
    gap: float | None = None,
    reference: float | None = None,
) -> Sweep:
    """Sweep the dipole alone, as `specklesim probe --sweep` does.

    Parameters
    ----------
    frequencies
        In hertz, in any order.
    length, radius, gap
        As for `dipole_impedance`.
    reference
        The port's impedance in ohms; by default the dipole's resistance at resonance.

    Returns
    -------
    Sweep
        With the rising `frequencies`, `impedance`, `s11`, the first `resonance`, the `reference` impedance
        and `write_touchstone(path)`.

    References
    ----------
    Soliman, Farahat, Hussein and Ammar, *Spatial Domain Generation of Random Surface Using Savitzky-Golay Filter
    for Simulation of Electromagnetic Polarimetric Systems*. The defaults are their dipole.

    Examples
    --------
    >>> import specklesim
    >>> sweep = specklesim.dipole_sweep([4e9, 5e9, 6e9])
    >>> int(abs(sweep.s11).argmin())
    1
    """
    dipole = Dipole.of(length, radius, gap)
    rising = np.unique(np.asarray(frequencies, float))
    impedance = np.array([dipole.impedance(each) for each in rising])
    try:
        resonance = dipole.resonance
    except InputError:
        resonance = math.nan
    return Sweep(rising, impedance, resonance, dipole.port(reference))
