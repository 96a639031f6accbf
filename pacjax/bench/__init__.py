"""Speed, memory and accuracy of the samplers and the simulator, on the machine at hand."""
