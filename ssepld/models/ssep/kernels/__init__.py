"""The compiled dynamics and observables of a ring that is held as bits."""
