"""What every kernel needs: vector lanes, random streams, and the decorator that compiles it."""
