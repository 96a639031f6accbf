"""Real sales: reading exports, fitting a market, and recommending prices."""
