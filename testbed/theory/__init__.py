"""The paper's section 4 as programs: the fluid model, its equilibria, the optimum and the floor."""
