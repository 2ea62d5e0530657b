"""Traced kernels are kept between runs, and never stand in for another kernel."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

from lvjax.numerics import cache
from lvjax.numerics.draws import Sampling
from lvjax.numerics.kernels import kernel
from lvjax.numerics.least_squares import method_for


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folders", [tmp_path])
    return tmp_path


def scaled(factor, identity):
    """What the program kept under `identity` makes of 1, if this is the first to be traced."""
    program, structure = cache.traced(lambda x: {"y": factor * x}, [np.ones(())], identity)
    return jax.tree.unflatten(structure, program(np.ones(())))["y"]


def test_a_program_is_traced_once_for_each_identity(folder):
    marquardt = method_for("levenberg-marquardt")
    shorter = dataclasses.replace(marquardt, iterations=3)
    identities = [Sampling(), Sampling(steps=3), marquardt, shorter, method_for("lbfgs")]
    assert [scaled(n, identity) for n, identity in enumerate(identities)] == [0, 1, 2, 3, 4]
    assert [scaled(9, identity) for identity in identities] == [0, 1, 2, 3, 4]


@kernel("power")
def any_signature(first, /, second=2.0, *rest, power=1, **named):
    return (first - second + 10 * sum(rest) + 100 * sum(named.values())) ** power


def test_a_kept_kernel_takes_its_arguments_as_the_function_does(folder):
    assert any_signature(5.0) == 3
    assert any_signature(5.0, 1.0, 2.0, 3.0, power=2, more=1.0) == 154**2
    assert len(list(folder.glob("*.program"))) == 2


def test_a_damaged_entry_or_changed_source_is_traced_again(folder, monkeypatch):
    assert scaled(2, "one") == 2
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert scaled(3, "one") == 3
    monkeypatch.setattr(cache, "_source_digest", lambda: "edited")
    assert scaled(4, "one") == 4


@pytest.mark.parametrize("identity", [scaled, lambda: 0, method_for(optax.sgd(0.1))])
def test_a_users_own_code_is_not_kept(folder, identity):
    assert cache.traced(abs, [np.ones(())], identity) is None
    assert not list(folder.iterdir())
