"""One description of the model, which feeds both fits, prediction and the simulator."""
