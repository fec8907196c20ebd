"""Data as users give them: numbers, callables, expression strings, UFL and values by tag."""
