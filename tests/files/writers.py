"""Files in the forms that researchers' tools give them."""

import h5py
import numpy as np
import scipy.io


def as_matlab(value):
    """At least two axes, no trailing axis of length 1 past them, and counts as doubles."""
    array = np.atleast_2d(np.asarray(value) * 1.0)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def cell(items):
    result = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        result[0, index] = item
    return result


def _converted(value):
    if isinstance(value, dict):
        return {name: _converted(each) for name, each in value.items()}
    return cell([_converted(x) for x in value]) if isinstance(value, list) else as_matlab(value)


def write_mat5(path, variables):
    """A dict is a struct, and a list is a cell."""
    scipy.io.savemat(path, _converted(variables), appendmat=False, do_compression=True)


def write_mat73(path, variables):
    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, each in value.items():
                write(node, field, each)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [[write(store, f"{name}{i}", x).ref] for i, x in enumerate(value)]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        else:
            array = as_matlab(value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            node, kind = group.create_dataset(name, data=array), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def write_npz(path, variables):
    with open(path, "wb") as file:
        np.savez_compressed(file, **variables)


WRITERS = {"mat5": write_mat5, "mat73": write_mat73, "hdf5": write_hdf5, "npz": write_npz}
