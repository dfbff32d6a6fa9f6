"""Standard errors of a penalised fit."""
