"""What all jump processes share: tilted rates, event-driven dynamics, and starts for a fit."""
