"""The blocks of each kind of term: fixed, penalised and seasonal."""
