import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import approx, slow_except
from study import DESIGN, MODEL, PF, TABLE, score

N = 100_003


@pytest.fixture(scope="module")
def failures():
    result = rb.monte_carlo(MODEL, DESIGN, n=N)
    assert abs(result.pf / PF - 1) < 4 * result.cov
    return result.n_failures


@pytest.mark.parametrize("devices", [None, 2, 3])
@pytest.mark.parametrize("chunk_size", [None, 999, 4097, 10**9])
def test_counts_depend_on_neither_devices_nor_chunks(failures, devices, chunk_size):
    devices = devices and jax.devices()[-devices:]
    result = rb.monte_carlo(MODEL, DESIGN, n=N, devices=devices, chunk_size=chunk_size)
    assert (result.n_failures, result.n_calls) == (failures, N)


def test_fewer_samples_than_devices():
    assert rb.monte_carlo(MODEL, {"capacity": -99.0}, n=2, devices=jax.devices()).n_failures == 2


def test_counts_under_jit_and_vmap(failures):
    count = lambda n: rb.monte_carlo(MODEL, DESIGN, n=n, devices=jax.devices()).n_failures
    assert jax.jit(jax.vmap(count))(np.array([N, 5]))[0] == failures


SAMPLERS = {
    "sobol": lambda **options: rb.monte_carlo(MODEL, DESIGN, n=2**14, scheme="sobol", **options),
    "discretize": lambda **options: rb.discretize(MODEL, DESIGN, points=501, span=7, **options),
    "subset_simulation": lambda **options: rb.subset_simulation(MODEL, DESIGN, target_cov=0.02, **options),
} | {
    name: lambda name=name, **options: getattr(rb, name)(MODEL, DESIGN, target_cov=0.01, **options)
    for name in ("importance_sampling", "cross_entropy", "line_sampling", "directional_sampling", "analyze")
}


@pytest.mark.parametrize("name", slow_except(SAMPLERS, "discretize"))
def test_every_sampler_gives_the_same_on_devices_and_from_its_checkpoint(name, tmp_path):
    alone, path = SAMPLERS[name](), tmp_path / "run"
    assert alone.pf == approx(PF, rel=0.08)
    for _ in "written", "read":
        spread = SAMPLERS[name](devices=jax.devices(), checkpoint=path)
        assert spread.n_calls == alone.n_calls and spread.pf == approx(alone.pf, rel=1e-12)


@pytest.mark.parametrize("rows", [1, 2, 700, len(TABLE["capacity"])])
def test_a_sweep_that_does_not_divide_evenly(rows):
    capacity = TABLE["capacity"][:rows]
    results = rb.sweep(rb.form, MODEL, {"capacity": capacity}, devices=jax.devices())
    np.testing.assert_allclose(results.beta, (capacity - 4) / 2, atol=1e-9)


def test_the_gradient_of_a_spread_sweep():
    total = lambda table: (rb.sweep(score, MODEL, table, devices=jax.devices())["beta"] ** 2).sum()
    capacity = np.arange(5.0, 12.0)
    np.testing.assert_allclose(jax.grad(total)({"capacity": capacity})["capacity"], (capacity - 4) / 2)


def test_bad_devices():
    for devices in [], "gpu", 2, jax.devices()[:1] * 2:
        with pytest.raises(rb.ModelError, match="devices must be"):
            rb.monte_carlo(MODEL, DESIGN, devices=devices)
    with pytest.raises(rb.ModelError, match="executor"):
        rb.monte_carlo(rb.Model(MODEL.inputs, rb.external(lambda x: 1.0)), n=5, devices=jax.devices())


HOST = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", 2)
address, number = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
import rbdo_jax as rb
from study import *
devices = jax.devices()
counted = rb.monte_carlo(MODEL, DESIGN, n=100_003, devices=devices, checkpoint=sys.argv[3])
betas = rb.sweep(score, MODEL, TABLE, devices=devices)["beta"]
try:
    refusal = str(rb.monte_carlo(MODEL, DESIGN, key=number, n=100_003, devices=devices))
except rb.ModelError as error:
    refusal = str(error)
print(json.dumps([len(devices), int(counted.n_failures), betas.tolist(), refusal]))
"""


def test_two_hosts_on_loopback(failures, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    outputs = [tmp_path / "first", tmp_path / "second"]
    hosts = []
    try:
        for number, output in enumerate(outputs):
            with output.open("w") as file:
                command = [sys.executable, "-c", HOST, address, str(number), tmp_path / "run"]
                hosts.append(subprocess.Popen(command, cwd=Path(__file__).parent, stdout=file))
        assert [host.wait(timeout=240) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for output in outputs:
        line = next(line for line in output.read_text().splitlines() if line.startswith("[4,"))
        _, counted, betas, refusal = json.loads(line)
        assert counted == failures and "different studies" in refusal
        np.testing.assert_array_equal(betas, (TABLE["capacity"] - 4) / 2)
    assert rb.monte_carlo(MODEL, DESIGN, n=N, checkpoint=tmp_path / "run").n_failures == failures
