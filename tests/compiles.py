import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """Gives a list that gains an entry for each program that is lowered, however small."""
    events = []

    def listen(event, *_, **about):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(about.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
