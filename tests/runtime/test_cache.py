import errno
import io
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import emjax as em
from emjax.cli import main
from emjax.runtime import cache_folder, code_space, executables
from emjax.runtime.compiling import compiled

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="only CPU code is kept")
posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners and modes")

PACKAGE, LISTED = Path(em.__file__).parent, executables.TESTED_RELEASES
COUNTS = np.array([0.0, 1, 2, 1, 9, 8, 12, 10])
POISSON = "value = em.Poisson(rate=3.0).log_prob([2.0])"
POISSON_VALUE = pytest.approx([stats.poisson.logpmf(2, 3)], rel=1e-5)
SCRIPT = """
import json, jax, numpy as np, emjax as em
from emjax.runtime import executables
executables.TESTED_RELEASES += (jax.__version__,)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
{}
work = [event.split("/")[-1] for event in events if "/compile/" in event]
print(json.dumps([np.asarray(value).tolist(), work]))
"""


@compiled()
def doubled(values):
    return {"twice": 2 * values}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty cache, with nothing in memory, and any other cache within `tmp_path`.

    This JAX is taken as tested, so that these tests show whether a new release may be listed.
    """
    monkeypatch.setattr(executables, "TESTED_RELEASES", (jax.__version__,))
    monkeypatch.setattr(code_space, "LOADED", {})
    monkeypatch.setenv("EMJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "cache"


@pytest.fixture
def builds(traces):
    """Call a program that is not in memory, check its result, and say whether it was built."""

    def builds(size=3):
        code_space.LOADED.clear()
        traces.clear()
        values = np.arange(size, dtype=np.float32)
        np.testing.assert_array_equal(doubled(values)["twice"], 2 * values)
        return bool(traces)

    return builds


def entries(folder):
    return set(folder.rglob("*.emjax-code"))


def in_new_process(code, package=PACKAGE):
    """Return the `value` that `code` sets, and what JAX did for it. Nothing may be printed."""
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    for name in "TF_CPP_MIN_LOG_LEVEL", "XLA_FLAGS":  # JAX and conftest set these; no shell does.
        environment.pop(name, None)
    command = [sys.executable, "-c", SCRIPT.format(code)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_a_second_process_builds_nothing_and_prints_nothing():
    value, work = in_new_process(POISSON)
    assert value == POISSON_VALUE
    assert "backend_compile_duration" in work
    assert in_new_process(POISSON) == [value, []]


def test_a_program_that_calls_lapack_loads_in_a_new_process(folder):
    code = "value = em.Gaussian(mean=np.zeros(12), covariance=np.eye(12) + 1).log_prob(np.eye(12))"
    value, _ = in_new_process(code)
    assert value == pytest.approx(stats.multivariate_normal(cov=np.eye(12) + 1).logpdf(np.eye(12)))
    assert any(executables.load(folder, path.stem).calls_lapack for path in entries(folder))
    again, work = in_new_process(code)
    assert again == value
    assert "backend_compile_duration" not in work


def test_a_fit_is_the_same_with_a_cold_cache_a_warm_one_and_none(monkeypatch, traces):
    def fitted():
        code_space.LOADED.clear()
        traces.clear()
        fit = em.fit(em.Mixture(em.Poisson(), 2), COUNTS, restarts=2, seed=1)
        return [np.asarray(own).tobytes() for own in (*fit.traces, *jax.tree.leaves(fit.model))]

    cold = fitted()
    assert fitted() == cold
    assert not traces
    monkeypatch.setenv("EMJAX_CACHE_DIR", "")
    assert fitted() == cold
    assert traces


def test_an_empty_name_turns_the_cache_off(builds, tmp_path, monkeypatch):
    monkeypatch.setenv("EMJAX_CACHE_DIR", "")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    assert builds()
    assert builds()
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache folder as Linux does")
def test_the_default_is_a_private_folder_in_the_users_cache(builds, tmp_path, monkeypatch):
    monkeypatch.delenv("EMJAX_CACHE_DIR")
    assert builds()
    assert not builds()
    (entry,) = entries(tmp_path / "home" / "emjax")
    assert (entry.parent.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)


def test_no_setting_of_jax_changes(builds):
    before = dict(jax.config.values), dict(os.environ)
    assert builds()
    assert not builds()
    assert (jax.config.values, os.environ) == before


@pytest.mark.thorough
def test_jaxs_folder_serves_three_processes(tmp_path, monkeypatch):
    monkeypatch.delenv("EMJAX_CACHE_DIR")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    value, _ = in_new_process(POISSON)
    assert entries(tmp_path) == entries(tmp_path / "jax" / "emjax") != set()
    assert in_new_process(POISSON) == in_new_process(POISSON) == [value, []]


@pytest.mark.thorough
def test_an_edited_emjax_runs_no_old_code_even_beside_jaxs_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("EMJAX_CACHE_DIR")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    copy = shutil.copytree(PACKAGE, tmp_path / "copy" / "emjax")
    source = copy / "families" / "poisson.py"
    value, _ = in_new_process(POISSON, copy)
    assert value == POISSON_VALUE

    # The program is new to emjax, but not to JAX, whose own copy cannot be written out again.
    source.write_text(source.read_text() + "# A remark.\n")
    again, work = in_new_process(POISSON, copy)
    assert (again, bool(work)) == (value, True)
    assert in_new_process(POISSON, copy) == [value, []]

    source.write_text(source.read_text().replace("- gammaln(y + 1)", "- gammaln(y + 1) + 1"))
    assert in_new_process(POISSON, copy)[0] == pytest.approx([value[0] + 1])


def test_an_edited_family_runs_no_old_code(folder):
    def log_prob(power):
        class Own(em.Family):
            centre: jax.Array = em.parameter(em.Real())

            def log_density(self, y):
                return -(jnp.abs(y[0] - self.centre) ** power)

            def initial(self, y, weights):
                return {"centre": weights @ y[:, 0]}

        code_space.LOADED.clear()
        return Own(centre=1.0).log_prob([4.0]).tolist()

    assert log_prob(2) == [-9]
    first = {path: path.stat().st_ino for path in entries(folder)}
    assert log_prob(2) == [-9]
    assert {path: path.stat().st_ino for path in entries(folder)} == first != {}
    assert log_prob(3) == [-27]


def test_an_untested_release_neither_writes_nor_reads(builds, folder, monkeypatch):
    builds()
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    monkeypatch.setattr(executables, "TESTED_RELEASES", ())
    assert builds()
    assert builds(4)
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before != {}


def test_by_default_code_is_kept_only_under_a_listed_release(builds, folder, monkeypatch):
    monkeypatch.setattr(executables, "TESTED_RELEASES", LISTED)
    builds()
    assert bool(entries(folder)) == (jax.__version__ in LISTED)


@pytest.mark.parametrize("size", [3, 200, 300_000])
@pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
def test_code_is_known_by_every_number_that_it_closes_over(traces, size, array):
    def looked_up(shift):
        table = np.arange(size, dtype=np.float64)
        table[size // 2] += shift
        table = array(table)
        inner = jax.jit(lambda y: jnp.asarray(table)[y[0].astype(int)])
        traces.clear()
        return em.Density(lambda y: inner(y)).log_prob([size // 2]).item() - size // 2

    assert [looked_up(0), looked_up(5), looked_up(0)] == [0, 5, 0]
    assert traces.count("jit(_for_each_block)") == 1  # It was lowered, and not compiled.


def test_code_is_known_by_the_random_keys_that_it_closes_over():
    def drawn(seed):
        keys = jax.random.split(jax.random.key(seed), 500)
        density = em.Density(lambda y: jax.random.uniform(keys[y[0].astype(int)], dtype="f4"))
        return density.log_prob([7]).item(), jax.random.uniform(keys[7], dtype="f4").item()

    for found, expected in map(drawn, (0, 1)):
        assert found == expected


def test_code_that_calls_back_is_not_kept(folder):
    def called_back(shift):
        def density(y):
            def on_host(y):
                return np.float32(y[..., 0] + shift)

            shape = jax.ShapeDtypeStruct((), np.float32)
            return jax.pure_callback(on_host, shape, y, vmap_method="expand_dims")

        return em.Density(density).log_prob(np.float32([2])).item()

    assert [called_back(0), called_back(5)] == [2, 7]
    assert not entries(folder)


TABLED_FAMILY = """
TABLE = np.arange(200.0) + {}
class Tabled(em.Family):
    centre: jax.Array = em.parameter(em.Real())
    def log_density(self, y):
        return -((jax.numpy.asarray(TABLE)[y[0].astype(int)] - self.centre) ** 2) / 2
    def initial(self, y, weights):
        return dict(centre=weights @ y[:, 0])
value = em.fit(Tabled(), [1, 2, 6]).model.centre
"""


@pytest.mark.thorough
def test_a_new_process_fits_with_a_familys_edited_table():
    assert [in_new_process(TABLED_FAMILY.format(n))[0] for n in (0, 5)] == pytest.approx([3, 8])


def expose(path, way):
    if way != "owner":
        path.chmod(path.stat().st_mode | {"group": 0o020, "others": 0o002}[way])
    elif os.geteuid() == 0:
        os.chown(path, 54321, -1)
    else:
        pytest.skip("only root can give a file away")


@posix
@pytest.mark.parametrize("way", ["group", "others", "owner"])
def test_a_folder_that_is_not_private_is_neither_read_nor_written(builds, folder, way):
    builds()
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    expose(folder, way)
    assert builds()
    assert builds(4)
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before


@posix
@pytest.mark.parametrize("way", ["others", "owner"])
def test_a_folder_that_another_user_could_swap_is_not_used(builds, tmp_path, monkeypatch, way):
    monkeypatch.setenv("EMJAX_CACHE_DIR", str(tmp_path / "parent" / "cache"))
    builds()
    expose(tmp_path / "parent", way)
    assert builds()


@posix
@pytest.mark.parametrize("way", ["group", "others", "owner"])
def test_an_entry_that_is_not_private_is_replaced_unread(builds, folder, tmp_path, way):
    builds()
    (entry,) = entries(folder)
    expose(entry, way)
    os.link(entry, exposed := tmp_path / "exposed")
    written = exposed.stat().st_mtime_ns
    assert builds()
    assert exposed.stat().st_mtime_ns == written
    assert not entry.samefile(exposed)
    assert not builds()


def test_the_entries_used_least_lately_are_evicted_and_nothing_else(folder, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 3500)
    assert cache_folder.find() == folder.resolve()
    for age, key in enumerate("abc"):
        cache_folder.write(folder, key, bytes(1000))
        os.utime(folder / f"{key}.emjax-code", (age, age))
    for name in "notes.txt", "dead.emjax-draft", "live.emjax-draft":
        (folder / name).write_bytes(bytes(9000))
        if not name.startswith("live"):
            os.utime(folder / name, (0, 0))
    assert cache_folder.read(folder, "a")
    cache_folder.write(folder, "d", bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {"a", "c", "d", "notes", "live"}


@pytest.mark.thorough
def test_processes_that_build_at_once_leave_one_sound_cache(folder):
    with ThreadPoolExecutor() as pool:
        values = [value for value, _ in pool.map(in_new_process, [POISSON] * 3)]
    assert values == [POISSON_VALUE] * 3
    assert set(folder.iterdir()) == entries(folder)
    assert in_new_process(POISSON) == [values[0], []]


def test_a_reader_sees_all_of_some_write_while_processes_overwrite_it(folder):
    script = """
import sys
from emjax.runtime.cache_folder import find, read, write
for _ in range(200):
    write(find(), "key", sys.argv[1].encode() * 50_000)
    assert len(set(read(find(), "key"))) == 1
"""
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)}
    writers = [subprocess.Popen([sys.executable, "-c", script, c], env=environment) for c in "abc"]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    assert [path.stem for path in folder.iterdir()] == ["key"]


@pytest.mark.parametrize("damage", ["truncated", "flipped", "empty", "renamed", "unloadable"])
def test_a_damaged_entry_is_rebuilt(builds, folder, capfd, damage):
    builds()
    (entry,) = entries(folder)
    content = bytearray(entry.read_bytes())
    if damage == "renamed":
        builds(4)
        (entries(folder) - {entry}).pop().replace(entry)
    elif damage == "unloadable":
        cache_folder.write(folder, entry.stem, b"no program")
    elif damage == "flipped":
        content[len(content) // 2] ^= 1
        entry.write_bytes(content)
    else:
        entry.write_bytes(content[: len(content) // 2] if damage == "truncated" else b"")
    assert builds()
    assert not builds()
    assert capfd.readouterr() == ("", "")


def failing(number):
    def fail(*arguments, **keywords):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_full_disk_costs_only_time(builds, folder, monkeypatch):
    class Full(io.FileIO):
        write = failing(errno.ENOSPC)

    monkeypatch.setattr(cache_folder, "open", Full, raising=False)
    assert builds()
    assert builds()
    assert not list(folder.iterdir())


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_read_only_disk_costs_only_time(builds, monkeypatch, is_warm):
    if is_warm:
        builds()
    with monkeypatch.context() as patch:
        for name in "mkdir", "open", "replace", "unlink", "utime":
            patch.setattr(os, name, failing(errno.EROFS))
        assert builds() != is_warm
        assert builds(4)


@pytest.mark.parametrize("name", ["file", "file/cache", "loop", "x" * 5000], ids=lambda n: n[:10])
def test_a_path_that_can_be_no_folder_costs_only_time(builds, tmp_path, monkeypatch, name):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "loop").symlink_to("loop")
    monkeypatch.setenv("EMJAX_CACHE_DIR", name)
    assert builds()
    assert builds()
    assert (tmp_path / "file").read_text() == "mine"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_notice_shows_at_a_terminal_only_while_compiling(builds, monkeypatch):
    monkeypatch.setattr(sys, "stderr", cold := Terminal())
    assert builds()
    _, notice, blanks, rest = cold.getvalue().split("\r")
    assert "compiling" in notice
    assert (blanks, rest) == (" " * len(notice), "")
    monkeypatch.setattr(sys, "stderr", warm := Terminal())
    assert not builds()
    assert not warm.getvalue()


def test_the_notice_is_not_piped(builds, capfd):
    assert builds()
    assert capfd.readouterr() == ("", "")


def test_a_stderr_that_is_absent_closed_or_partial_stops_nothing(builds, monkeypatch):
    (closed := io.StringIO()).close()
    hung_up = Terminal()
    hung_up.write = failing(errno.EIO)
    for size, stream in enumerate([None, closed, object(), hung_up], 1):
        monkeypatch.setattr(sys, "stderr", stream)
        assert builds(size)


def test_the_command_without_progress_shows_no_notice(folder, monkeypatch):
    np.savetxt("counts.csv", COUNTS)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    flags = "--family poisson --components 1 --restarts 1 --no-errors --no-progress"
    assert main(["fit", "counts.csv", *flags.split()]) == 0
    assert entries(folder)
    assert not terminal.getvalue()


def test_a_fit_without_progress_shows_no_notice(folder, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    em.fit(em.Poisson(rate=1.0), COUNTS, progress=False)
    assert entries(folder)
    assert not terminal.getvalue()
