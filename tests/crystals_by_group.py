"""A lattice that suits a space group's standard setting."""

from ase.geometry import cellpar_to_cell


def cell_of(number):
    shapes = {2: (7, 8, 9, 81, 97, 103), 15: (7, 8, 9, 90, 103, 90), 74: (7, 8, 9, 90, 90, 90)}
    shapes |= {142: (7, 7, 9, 90, 90, 90), 194: (7, 7, 9, 90, 90, 120), 230: (9, 9, 9, 90, 90, 90)}
    return cellpar_to_cell(next(shape for last, shape in shapes.items() if number <= last))
