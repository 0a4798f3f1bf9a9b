"""One study, however it is run: on one device or four, on two processes, or killed and resumed.

The tests start this file as a script, in one of the roles at its end.
"""

import collections
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wfjax as wf
from wfjax._pipeline import backend_numpy, blocks
from wfjax._study import checkpoint

RESULTS = ("bias", "bias_se", "analytic_bias", "rmse", "coverage", "estimates", "failures")
RESULTS += ("bias_cv", "bias_cv_se", "mse_se", "model_se_se", "below", "second_order_bias")
COORDINATOR = "127.0.0.1:29500"  # The namespace is new, so every port in it is free.
HANG_SECONDS = 600
REPLICATES = 40_001

needs_sigkill = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")


def exponential(x, rate):
    return jnp.log(rate) - rate * x


def simulate(**changes):
    # Odd numbers of scenarios, chunks and replicates, so that the work never divides evenly. At
    # this n a scenario has chunks of 16,384, 16,384 and 7,233, each large enough to be compiled.
    arguments = {
        "params": [{"rate": rate} for rate in (0.5, 1.0, 4.0)],
        "n": 129,
        "replicates": REPLICATES,
        "prior": wf.priors.half_cauchy(),
        "seed": 7,
    }
    return wf.simulate(exponential, **arguments | changes)


def simulate_in_kernels(device_count=1, **changes):
    """Simulate, and check that kernels sharded over so many devices did nearly all the work."""
    compiled, solve = blocks._compiled, backend_numpy._with_safeguards
    spreads, solved_on_host = collections.defaultdict(set), []

    def watch_kernel(kernel, *rest):
        def call(*arguments):
            results = compiled(kernel, *rest)(*arguments)
            for array in jax.tree.leaves(results):
                spreads[kernel.__name__].add(
                    len(array) // array.sharding.shard_shape(array.shape)[0]
                )
            return results

        return call

    def watch_host(*arguments, **keywords):
        state = solve(*arguments, **keywords)
        solved_on_host.append(len(state.stop))
        return state

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_compiled", watch_kernel)
        patch.setattr(backend_numpy, "_with_safeguards", watch_host)
        study = simulate(**changes)
    kernels = ("invert_block", "plain_block", "table_block", "score_block")
    assert spreads == {name: {device_count} for name in kernels}
    assert sum(solved_on_host) < REPLICATES / 20
    return study


def assert_same(one, other, members=RESULTS):
    for member in members:
        np.testing.assert_equal(getattr(one, member), getattr(other, member), err_msg=member)


def command(role, *arguments):
    return [sys.executable, __file__, role.__name__, *map(str, arguments)]


def run(arguments, expect=0):
    # A proxy would draw the processes' traffic away from loopback.
    environment = {key: value for key, value in os.environ.items() if "_proxy" not in key.lower()}
    environment["JAX_PLATFORMS"] = "cpu"
    environment["PYTHONPATH"] = os.pathsep.join(
        filter(None, [str(Path(wf.__file__).parents[1]), os.environ.get("PYTHONPATH")])
    )
    ended = subprocess.run(
        arguments,
        env=environment,
        check=False,
        capture_output=True,
        text=True,
        timeout=2 * HANG_SECONDS,
    )
    assert ended.returncode == expect, ended.stdout + ended.stderr


@pytest.fixture(scope="module")
def reference():
    return simulate_in_kernels(devices=jax.devices("cpu")[:1])


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """The folder of a run that was killed while writing its checkpoint, within a scenario."""
    folder = tmp_path_factory.mktemp("killed")
    run(command(die_while_writing, folder / "checkpoint.npz"), expect=-signal.SIGKILL)
    return folder


@pytest.fixture(scope="module")
def namespace():
    """The words that run a command in a new network namespace with loopback alone."""
    if shutil.which("unshare") is None:
        pytest.skip("no network namespace can be made: unshare is not installed")
    words = ["unshare", "-n"] if os.geteuid() == 0 else ["unshare", "-r", "-n"]
    probe = "import socket; print(*(name for _, name in socket.if_nameindex()))"
    found = subprocess.run(
        [*words, sys.executable, "-c", probe], check=False, capture_output=True, text=True
    )
    if found.stdout.split() != ["lo"]:
        pytest.skip(f"no network namespace with loopback alone: {found.stderr or found.stdout}")
    return words


def test_summaries_match_the_estimates(reference):
    errors = reference.estimates["wf"]["rate"] - np.array([[0.5], [1.0], [4.0]])
    bias_se = errors.std(axis=1, ddof=1) / np.sqrt(reference.replicates)
    np.testing.assert_allclose(reference.bias["wf"]["rate"], errors.mean(axis=1), atol=1e-13)
    np.testing.assert_allclose(reference.bias_se["wf"]["rate"], bias_se, rtol=1e-12)
    np.testing.assert_allclose(reference.rmse["wf"]["rate"] ** 2, (errors**2).mean(axis=1))


def test_dropping_the_estimates_changes_no_summary(reference):
    study = simulate(keep_estimates=False, devices=jax.devices("cpu")[:1])
    assert study.estimates is None
    assert_same(study, reference, [member for member in RESULTS if member != "estimates"])


def test_more_replicates_extend_the_same_samples(reference):
    fewer = simulate(replicates=100).estimates["ml"]["rate"]
    np.testing.assert_allclose(fewer, reference.estimates["ml"]["rate"][:, :100], rtol=1e-7)


def test_too_many_estimates_to_keep_are_refused():
    with pytest.raises(ValueError, match=r"48\.0 GB.*keep_estimates=False"):
        simulate(replicates=10**9)


def test_four_devices_give_the_same_study(reference, tmp_path):
    run(command(use_four_devices, tmp_path / "study.npz"))
    assert_same(wf.Study.load(tmp_path / "study.npz"), reference)


@needs_sigkill
def test_an_unfinished_checkpoint_says_how_to_finish(killed):
    with pytest.raises(ValueError, match=r"unfinished.* 16,384 of 120,003.*`simulate` again"):
        wf.Study.load(killed / "checkpoint.npz")


@needs_sigkill
def test_a_killed_run_resumes_to_the_same_study(reference, killed, tmp_path):
    shutil.copytree(killed, tmp_path, dirs_exist_ok=True)
    assert len(os.listdir(tmp_path)) == 2
    path = tmp_path / "checkpoint.npz"
    assert_same(simulate_in_kernels(checkpoint=path, devices=jax.devices("cpu")[:1]), reference)
    assert_same(wf.Study.load(path), reference)
    assert os.listdir(tmp_path) == [path.name]


@needs_sigkill
def test_two_processes_give_the_same_study(namespace, reference, killed, tmp_path):
    # Each process has its own folder, as on hosts that share no disk.
    shutil.copytree(killed, tmp_path / "0")
    (tmp_path / "1").mkdir()
    run([*namespace, *command(start_two_processes, tmp_path)])
    for name in ("0/fresh", "1/fresh", "0/resumed", "1/resumed", "0/checkpoint"):
        assert_same(wf.Study.load(tmp_path / f"{name}.npz"), reference)
    assert not (tmp_path / "1" / "checkpoint.npz").exists()


def use_four_devices(path):
    jax.config.update("jax_num_cpu_devices", 4)
    assert len(jax.devices()) == 4
    simulate_in_kernels(4, devices=jax.devices()).save(path)


def die_while_writing(path):
    # Write after every chunk, so that the moment of death does not depend on the clock.
    checkpoint.MIN_SECONDS_BETWEEN_WRITES = checkpoint.WORK_PER_WRITE = 0.0
    replace, writes = os.replace, []

    def replace_or_die(draft, target):
        if Path(target).name == Path(path).name:
            writes.append(target)
        if len(writes) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(draft, target)

    os.replace = replace_or_die
    simulate(checkpoint=path)


def require_loopback_alone():
    # Gloo cannot be told which address to bind, so there must be no other.
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("This runs only in a network namespace with loopback alone.")


def start_two_processes(folder):
    import fcntl

    require_loopback_alone()
    set_interface_flags, up = 0x8914, 0x1
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_interface_flags, struct.pack("16sH22x", b"lo", up))
    processes = [subprocess.Popen(command(be_one_process, folder, rank)) for rank in (0, 1)]
    try:
        assert [process.wait(HANG_SECONDS / 2) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


def be_one_process(folder, rank):
    require_loopback_alone()
    folder, rank = Path(folder, rank), int(rank)
    jax.distributed.initialize(
        COORDINATOR,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=COORDINATOR,
        cluster_detection_method="deactivate",
    )
    assert jax.process_count() == 2
    simulate_in_kernels().save(folder / "fresh.npz")
    simulate_in_kernels(checkpoint=folder / "checkpoint.npz").save(folder / "resumed.npz")

    # A fault that one process meets must stop both.
    with pytest.raises(RuntimeError if rank else ValueError, match="differs in seed"):
        simulate(checkpoint=folder / "checkpoint.npz", seed=8)
    with pytest.raises(ValueError, match="different studies"):
        simulate(seed=rank)
    jax.distributed.shutdown()


if __name__ == "__main__":
    roles = (use_four_devices, die_while_writing, start_two_processes, be_one_process)
    {role.__name__: role for role in roles}[sys.argv[1]](*sys.argv[2:])
