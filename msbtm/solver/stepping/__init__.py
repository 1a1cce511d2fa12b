"""Through time: the schemes, the choice of each step, and the SDE paths beside the flow."""
