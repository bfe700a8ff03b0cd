"""Turns the rows of a table into `Data`: the roles of its columns, its layout, its units and its moves."""
