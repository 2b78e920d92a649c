"""Turn a model's PyTensor graph into fast loops over the rows of the data.

A formula is not compiled to machine code, which would take seconds. It is translated into a
*program*: a list of scalar operations that computes the result for one row. A single interpreter,
compiled once by Numba, runs any program on many rows at a time. The stages are:

1. `model_graph` reads a PyMC model as tensors that are functions of its parameters.
2. `tracing` and `lowering` translate those tensors into a program, which `program` defines.
3. `derivatives` extends the program so that it also computes first and second derivatives.
4. `machine` attaches the data, `assembly` writes the instructions, and `kernels` runs them.

Other packages mostly call `chain_inputs`, which does all of this. If a graph cannot be translated,
it uses PyTensor itself (`fallback`) or finite differences (`differences`).

These terms and array axes are used throughout:

- A *chain* is the noise, quantizer and channel between the field and a reading. Its *inputs* are
  the field and any estimated settings, such as the noise's sigma.
- An *event* is a group of rows of the data that is fitted separately from the others.
- A *member* of a batch is one parameter vector, paired with one event's rows. `theta` is shaped
  (member, parameter), and `Spans` says which rows each member uses.
- A *position* is one row of one member. The positions of a batch are the first member's rows, then
  the second's, and so on. The chain's inputs are shaped (input, position).
"""
