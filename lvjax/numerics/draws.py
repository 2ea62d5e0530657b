"""Normal shocks for simulation, made on the device one chunk at a time.

Paths fall into `REPLICATES` independent groups, each its own scramble of the Sobol points. The
scatter of the groups' means is the standard error: the usual formula over single paths does not
hold for quasi-random points. A path's shocks depend only on the seed, its group and its number,
never on the chunk size or the device.
"""

import contextlib
import dataclasses
import functools
import threading
from collections import deque

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from lvjax.errors import InputError
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, padded_size, pytree, static
from lvjax.numerics.devices import (
    Device,
    core_count,
    device_bytes,
    is_lone_cpu,
    map_over_cores,
    sharing_devices,
)
from lvjax.numerics.kernels import kernel
from lvjax.numerics.quantile import normal_quantile
from lvjax.numerics.tuning import Tuning, tuning

REPLICATES = 16
_BLOCK = 1 << 16
_SOBOL_DIMENSIONS = 21201
_MOST_STORED = 1 << 24
_KEEPING = threading.Lock()
_Place = tuple[Device | Tuning, ...]


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How much to simulate. `paths` rounds up to a power of two, or a multiple of 65,536."""

    paths: int = 32768
    steps: int = 64
    seed: int = 0
    sampler: str = "sobol"
    precision: str = "float64"
    degree: int = 12
    condensed: bool = False  # whether three assets stand for the coupons

    @property
    def total_paths(self) -> int:
        """The number of paths that are in fact simulated."""
        if self.paths <= _BLOCK:
            return padded_size(self.paths, 2 * REPLICATES)
        return -(-self.paths // _BLOCK) * _BLOCK


@pytree
class Draws:
    """A recipe for `chunks` x `points` paths, from chunk `first`, in each group of `replicates`."""

    replicates: Array
    first: Array
    stored: Array | None  # the shocks of a lone chunk, if they are made already
    sampler: str = static()
    precision: str = static()
    steps: int = static()
    factors: int = static()
    points: int = static()
    chunks: int = static()
    bits: int = static()  # enough to number a group's paths

    def shocks(self, chunk: Array | int = 0) -> Array:
        """Independent standard normals, shaped (steps, factors, replicates * points)."""
        if self.stored is not None:
            return self.stored
        make = self._sobol if self.sampler == "sobol" else self._antithetic
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), self.replicates)
        begun = jnp.asarray(self.first + chunk).astype(jnp.uint32) * self.points
        return make(keys, begun + jnp.arange(self.points, dtype=jnp.uint32)).astype(self.precision)

    def _sobol(self, keys: Array, numbers: Array) -> Array:
        size, bits = self.steps * self.factors, self.bits
        directions = jnp.asarray(_reverse_bits(xp.asarray(_direction_numbers(size, bits))))
        salts = jax.vmap(lambda key: jax.random.bits(key, (2, size), jnp.uint32))(keys)

        def add_digit(bit: Array, x: Array) -> Array:
            return x ^ (
                directions[bit][:, None] * ((numbers >> jnp.asarray(bit, jnp.uint32)) & 1)[None]
            )

        def scramble(salt: Array) -> Array:
            # Owen's nested scramble by a Laine-Karras hash: with the bits reversed, a product lets
            # each digit depend on the more significant digits only.
            x = ((plain ^ (plain * 0x3D20ADEA)) + salt[0, :, None]) * (salt[1, :, None] | 1)
            x ^= x * 0x05526C56
            return _reverse_bits(x ^ (x * 0x53A22864))

        def add_replicate(number: Array, digits: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                digits, scramble(salts[number]), number * self.points, 1
            )

        at_once, zeros = tuning().side_by_side, jnp.zeros((size, self.points), jnp.uint32)
        plain = lax.fori_loop(0, bits, add_digit, zeros, unroll=at_once)
        if at_once:
            scrambled = jax.vmap(scramble, out_axes=1)(salts).reshape(size, -1)
        else:  # as loops they are not fused into the normals, which a CPU would then not vectorise
            scrambled = lax.fori_loop(0, len(keys), add_replicate, jnp.tile(zeros, (1, len(keys))))
        normals = normal_quantile(scrambled).astype(self.precision)
        bridge = bridge_matrix(self.steps).astype(self.precision)
        mixed = jnp.matmul(bridge, normals.reshape(self.steps, -1), precision=lax.Precision.HIGHEST)
        return mixed.reshape(self.steps, self.factors, -1)

    def _antithetic(self, keys: Array, numbers: Array) -> Array:
        def pair(key: Array, number: Array) -> Array:
            z = jax.random.normal(jax.random.fold_in(key, number), (self.steps, self.factors))
            return jnp.stack([z, -z], axis=-1)

        pairs = jax.vmap(jax.vmap(pair, (None, 0), 2), (0, None), 2)(keys, numbers[::2])
        return pairs.reshape(self.steps, self.factors, -1)


def replicate_numbers(seed: int, fresh: bool = False) -> NDArray[np.uint32]:
    """The numbers that name a seed's groups of paths; `fresh` gives a second, independent set."""
    return ((2 * seed + fresh) * REPLICATES + np.arange(REPLICATES)).astype(np.uint32)


def make_draws(
    sampling: Sampling, replicates: Array, *, steps: int, factors: int, width: int
) -> Draws:
    """Draws in chunks that suit the device, for a state of `width` numbers a path."""
    if sampling.sampler == "sobol" and steps * factors > _SOBOL_DIMENSIONS:
        raise InputError(
            f"{steps} steps of {factors} shocks exceed Sobol's {_SOBOL_DIMENSIONS} dimensions. "
            'Lower settings.steps, or set settings.sampler = "antithetic".'
        )
    # On a CPU the state should stay in cache; on a GPU a chunk should fill the card, with room
    # for the copy of the state that reverse mode keeps at each step.
    room = device_bytes() // (64 * steps) if tuning().side_by_side else 1 << 18
    paths = min(room // width, 16 * room // (steps * factors))
    per_group = sampling.total_paths // REPLICATES
    fitting = 1 << max((paths // REPLICATES).bit_length() - 1, 1)
    points = min(fitting, per_group & -per_group)
    bits = max(-(-(per_group - 1).bit_length() // 4) * 4, 12)
    shape = steps, factors, points, per_group // points, bits
    return Draws(replicates, xp.asarray(0), None, sampling.sampler, sampling.precision, *shape)


def pieces(sampling: Sampling, steps: int, factors: int, fresh: bool = False) -> list[Draws]:
    """A simulation's paths, cut into pieces of one size that are each one call of a kernel.

    On a lone CPU a piece is a chunk of a few groups, for one core. Elsewhere it is a chunk of every group.
    The shocks of a small simulation are kept, since every fit, price and Greek reads the same ones.
    """
    small = steps * factors * sampling.total_paths <= _MOST_STORED
    paths = dataclasses.replace(sampling, degree=0, condensed=False)
    terms = paths, steps, factors, fresh, (*sharing_devices(), tuning())
    with _KEEPING if small else contextlib.nullcontext():  # so that threads share the one copy
        return (_kept_pieces if small else _pieces)(*terms)


def with_shocks(piece: Draws) -> Draws:
    """A piece with its shocks made. Several devices each make their own, when they need them."""
    if piece.stored is not None or len(sharing_devices()) > 1:
        return piece
    return dataclasses.replace(piece, stored=_shocks(piece))


def blank_piece(sampling: Sampling, steps: int) -> Draws:
    """A piece of the size that `pieces` gives for one factor, with shocks of zero."""
    piece = _pieces(sampling, steps, 1, False, ())[0]
    shape = steps, 1, len(piece.replicates) * piece.points
    return dataclasses.replace(piece, stored=xp.zeros(shape, piece.precision))


@kernel(effort="hot", per_core=True, stays=True)
def _shocks(piece: Draws) -> Array:
    return piece.shocks()


def _pieces(sampling: Sampling, steps: int, factors: int, fresh: bool, _: _Place) -> list[Draws]:
    numbers = xp.asarray(replicate_numbers(sampling.seed, fresh))
    form = tuning()
    calls = (
        min(padded_size(2 * core_count()), REPLICATES)
        if is_lone_cpu() and not form.side_by_side
        else 1
    )
    # On a GPU the widest user is the gradient of a block of trades, each with all its assets.
    width = 32 * form.together if form.side_by_side else 8
    whole = make_draws(sampling, numbers, steps=steps, factors=factors, width=width)
    return [
        dataclasses.replace(whole, replicates=groups, first=xp.asarray(chunk), chunks=1)
        for groups in numbers.reshape(calls, -1)
        for chunk in range(whole.chunks)
    ]


@functools.lru_cache(8)
def _kept_pieces(
    sampling: Sampling, steps: int, factors: int, fresh: bool, place: _Place
) -> list[Draws]:
    return list(map_over_cores(with_shocks, _pieces(sampling, steps, factors, fresh, place)))


@functools.cache
def bridge_matrix(steps: int) -> Floats:
    """The orthogonal map from normals, most important first, to a path's equal-time increments."""
    path = np.zeros((steps + 1, steps))
    path[steps, 0] = steps**0.5
    spans, used = deque([(0, steps)]), 1
    while spans:
        left, right = spans.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            share = (middle - left) / (right - left)
            path[middle] = (1 - share) * path[left] + share * path[right]
            path[middle, used] = (share * (right - middle)) ** 0.5
            used += 1
            spans += [(left, middle), (middle, right)]
    return np.diff(path, axis=0)


@functools.cache
def _direction_numbers(size: int, bits: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc

    # In SciPy's Gray-code order, point 2^(b+1) - 1 is direction number b itself.
    engine = qmc.Sobol(size, scramble=False, bits=32)
    rows = []
    for bit in range(bits):
        engine.fast_forward((2 << bit) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0])
    return np.asarray(np.array(rows) * 2.0**32, np.uint32)


def _reverse_bits(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)
