"""SBML, COBRA JSON and COBRA's .mat give the matrix and the names that COBRApy reads."""

import gzip
import json
import sys
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from filesupport import read, refusal, saved

needs_sbml = pytest.mark.skipif(not find_spec("libsbml"), reason="needs python-libsbml")

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
<model id="toy" name="Zoë">
<listOfCompartments><compartment id="c"/></listOfCompartments>
<listOfSpecies>
<species id="food" compartment="c" boundaryCondition="true"/>
<species id="A" compartment="c"/>
<species id="B" compartment="c"/>
</listOfSpecies>
<listOfReactions>
<reaction id="eat">
<listOfReactants><speciesReference species="food"/></listOfReactants>
<listOfProducts><speciesReference species="A" stoichiometry="2.5"/></listOfProducts>
<listOfModifiers><modifierSpeciesReference species="B"/></listOfModifiers>
</reaction>
<reaction id="copy">
<listOfReactants><speciesReference species="A"/><speciesReference species="B"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="3"/></listOfProducts>
</reaction>
</listOfReactions>
</model>
</sbml>
"""
JSON = {
    "metabolites": [{"id": "A"}, {"id": "B"}],
    "reactions": [{"id": "eat", "metabolites": {"A": 2.5}}, {"id": "copy", "metabolites": {"A": -1, "B": 2}}],
}
TOY = [[2.5, -1], [0, 2]], ["A", "B"], ["eat", "copy"]
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML"><cn>2</cn></math>'


def model_in(path):
    loaded = read(path)
    return loaded.matrix.local.toarray().tolist(), loaded.row_names, loaded.column_names


@needs_sbml
@pytest.mark.parametrize("name", ["textbook.xml.gz", "mini_cobra.xml", "mini.json", "mini.mat"])
def test_a_published_model_reads_as_cobra_reads_it(name):
    cobra = pytest.importorskip("cobra")
    path = Path(cobra.__file__).parent / "data" / name
    readers = {".json": cobra.io.load_json_model, ".mat": cobra.io.load_matlab_model}
    model = readers.get(path.suffix, cobra.io.read_sbml_model)(str(path))
    names = ([item.id for item in items] for items in (model.metabolites, model.reactions))
    assert model_in(path) == (cobra.util.create_stoichiometric_matrix(model).tolist(), *names)


@needs_sbml
@pytest.mark.parametrize(
    "content",
    [
        SBML,
        gzip.compress(SBML.encode()),
        SBML.replace("UTF-8", "UTF-16").encode("utf-16"),
        SBML.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        ("\n" + SBML).encode("utf-8-sig"),
        SBML.partition("\n")[2],
    ],
    ids=range(6),
)
def test_a_boundary_species_has_no_row(tmp_path, content):
    path = saved(tmp_path, content)
    assert model_in(path) == TOY and "boundary conditions have no row (1" in read(path).notes[0]


@needs_sbml
@pytest.mark.parametrize("level, version", [(1, 2), (3, 1), (3, 2)])
def test_every_level_of_sbml(tmp_path, level, version):
    import libsbml

    document = libsbml.readSBMLFromString(SBML.replace("2.5", "5").replace(' name="Zoë"', ""))
    assert document.setLevelAndVersion(level, version, False)
    assert model_in(saved(tmp_path, libsbml.writeSBMLToString(document))) == ([[5, -1], [0, 2]], *TOY[1:])


@needs_sbml
@pytest.mark.parametrize(
    "old, new, message",
    [
        ('species="A" stoi', 'species="C" stoi', "reaction 'eat': 'C' is not among"),
        ('<species id="B"', '<species id="A"', "lists the metabolite 'A' twice"),
        ('"2.5"', '"2,5"', "line 13: the SBML is not valid"),
        ('"2.5"', '"NaN"', "'A' has no finite number"),
        ('"true"', '"yes"', "line 6: the SBML is not valid"),
        ("listOfProducts", "listOfProduct", "line 11: the SBML is not valid"),
        ('stoichiometry="2.5"', 'stoichiometri="2.5"', "line 13: the SBML is not valid"),
        (
            ' stoichiometry="3"/>',
            f"><stoichiometryMath>{MATH}</stoichiometryMath></speciesReference>",
            "a formula",
        ),
        ("</model>\n</sbml>", "", "the XML is damaged or cut short"),
        ("<listOfCompartments>", "<a>" * 600, "nested too deeply"),
        ("<sbml ", "<html><sbml ", "not an SBML model: its root element is 'html'"),
    ],
    ids=range(11),
)
def test_bad_sbml_is_refused(tmp_path, old, new, message):
    assert message in refusal(saved(tmp_path, SBML.replace(old, new)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "doctype", ['[<!ENTITY a "x"><!ENTITY b "&a;&a;">]', '[<!ENTITY b SYSTEM "{}">]', 'SYSTEM "{}"']
)
def test_entities_are_refused(tmp_path, doctype, encoding):
    other = saved(tmp_path, "text", "other.txt").as_uri()
    text = SBML.replace("<sbml ", f"<!DOCTYPE sbml {doctype.format(other)}>\n<sbml ").replace("Zoë", "&b;")
    assert "line 2: XML entities" in refusal(saved(tmp_path, text.encode(encoding)))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert "install the [sbml] extra" in refusal(saved(tmp_path, SBML))


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"reactions"', '"things"', "not a COBRA model: it has no list of 'reactions'"),
        ('{"id": "B"}', "{}", "item 2 of 'metabolites' has no 'id'"),
        ('{"A": 2.5}', "[]", "item 1 of 'reactions' has no 'metabolites'"),
        ('"B": 2', '"C": 2', "reaction 'copy': 'C' is not among"),
        ("2.5", '"2.5"', "'A' has no finite number"),
        ("2.5", "1e999", "'A' has no finite number"),
        ("}}]}", "", "line 1, column 1"),
    ],
)
def test_cobra_json(tmp_path, old, new, message):
    text = json.dumps(JSON)
    assert model_in(saved(tmp_path, gzip.compress(text.encode("utf-8-sig")))) == TOY
    assert message in refusal(saved(tmp_path, text.replace(old, new)))


def test_the_names_in_a_mat_file(tmp_path):
    path, (matrix, mets, rxns) = tmp_path / "model.mat", TOY
    scipy.io.savemat(path, {"model": {"S": matrix, "mets": np.array(mets, object), "rxns": rxns}})
    assert model_in(path) == TOY
    scipy.io.savemat(path, {"S": matrix, "mets": mets[:1], "rxns": rxns})
    assert model_in(path) == (matrix, None, rxns) and "1 names for 2 rows" in read(path).notes[0]
    with h5py.File(path, "w") as file:

        def matlab(name, array, kind):
            file[name] = np.asarray(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        matlab("model/S", matrix, "double")
        for field, names in ("mets", mets), ("rxns", rxns):
            cells = [[matlab(f"#refs#/{name}", np.uint16([[*map(ord, name)]]), "char")] for name in names]
            matlab(f"model/{field}", np.array(cells, h5py.ref_dtype), "cell")
    assert model_in(path) == TOY
