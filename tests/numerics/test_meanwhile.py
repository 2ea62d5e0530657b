"""Work that is done early, while something else compiles."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import lvjax
from lvjax.engines import staged
from lvjax.numerics.draws import Sampling
from lvjax.numerics.kernels import kernel
from lvjax.numerics.meanwhile import while_compiling


def test_tasks_run_once_in_other_threads_and_only_if_something_compiles():
    doubled, ran = kernel()(lambda x: 2 * x), []

    def task():
        ran.append(threading.current_thread())

    with while_compiling(task), while_compiling(task, lambda: 1 / 0):
        assert not ran
        assert doubled(np.ones(2)).sum() + doubled(np.ones(3)).sum() == 10
    assert len(ran) == 2
    assert threading.current_thread() not in ran
    with while_compiling(task):
        doubled(np.ones(2))
    doubled(np.ones(4))
    assert len(ran) == 2


def test_two_kernels_can_differentiate_one_shared_trace_at_once():
    sine = jax.custom_jvp(jax.numpy.sin)

    @sine.defjvp
    def slowly(primals, tangents):
        time.sleep(0.2)  # long enough for the other thread to arrive
        return jax.numpy.sin(*primals), jax.numpy.cos(*primals) * tangents[0]

    shared = kernel()(lambda x: jax.vmap(sine)(x[None])[0])
    assert kernel()(lambda x: shared(x))(0.0) == 0  # now its trace is kept
    modes = [kernel()(lambda x, mode=mode: mode(shared)(x)) for mode in (jax.jacfwd, jax.grad)]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_allclose(list(pool.map(lambda slope: slope(0.5), modes)), np.cos(0.5))


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"precision": "float32", "paths": 2048}])
def test_the_rehearsals_compile_all_that_the_main_job_simulates_with(
    fitted, examples, compiles, more
):
    fitted("jgb")
    settings = {"steps": 11, "paths": 1024} | more
    for rehearse in staged.rehearsals(Sampling(condensed=True, **settings), slopes=True):
        rehearse()
    assert compiles
    compiles.clear()
    lvjax.calibrate(examples / "jgb" / "job.toml", settings=settings)
    assert not compiles
