"""`SSEP`: its states, its jumps and its observables."""
