"""The parts of `exact`'s step: from exact totals or noisy ones, stand-ins, and surveys."""
