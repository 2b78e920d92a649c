"""A model has one graph, whichever thread asks for it first."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pfield as pf
from pfield.engine.problem.adapter import adapt


def test_a_slower_thread_does_not_replace_a_graph_that_is_in_use(monkeypatch):
    model = pf.Model("a * x", {"a": pf.Free()}, pf.Gaussian(1))
    slower, has_started, may_finish = adapt(model), Event(), Event()
    build = slower._new_graph

    def build_later():
        has_started.set()
        assert may_finish.wait(60)
        return build()

    monkeypatch.setattr(slower, "_new_graph", build_later)
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(lambda: slower.graph)
        assert has_started.wait(60)
        first = adapt(model).graph
        may_finish.set()
        assert second.result() is first
    assert adapt(model).graph is first
