"""One step of a Markov chain on the Gibbs posterior, and the moves that it is made of."""
