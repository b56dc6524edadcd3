"""Users' own functions: how they are frozen, recognised again, and applied to rows."""
