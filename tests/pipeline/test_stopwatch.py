from unittest import mock

from numba.core.compiler_lock import global_compiler_lock

from torchsample.pipeline.samples.select import Stopwatch


def test_compiling_does_not_count():
    clock = mock.Mock(return_value=0.0)
    watch = Stopwatch()
    with (
        mock.patch("time.perf_counter", clock),
        mock.patch("numba.core.event.timer", clock),
        watch("sample"),
    ):
        clock.return_value += 2
        with global_compiler_lock:
            clock.return_value += 30
    assert watch == {"sample": 2}
