"""An SBML model is read as the matrix of its differential equations, or is refused."""

import pytest
from filesupport import read, refusal, saved
from test_metabolic_models import MATH, SBML, TOY, model_in

libsbml = pytest.importorskip("libsbml")

PLAIN = {"A": -1, "B": 2, "C": 0}


def chain(level=3, version=2):
    """A → 2 B, with a third species C and the parameters k = 1000 and q = 0.5."""
    document = libsbml.SBMLDocument(level, version)
    model = document.createModel()
    model.createCompartment().setId("cell")
    for name in "ABC":
        species = model.createSpecies()
        species.initDefaults()
        species.setId(name)
        species.setCompartment("cell")
    for name, value in ("k", 1000), ("q", 0.5):
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(value)
        parameter.setConstant(True)
    reaction = model.createReaction()
    reaction.setId("r")
    reaction.addReactant(model.getSpecies("A"), 1)
    reaction.addProduct(model.getSpecies("B"), 2, "s" if level == 3 else "", False)
    return document, model


def assign(model, way, name, formula="3"):
    if way == "algebraic":
        item, formula = model.createAlgebraicRule(), formula and f"2 * ({name} + A) - k * {formula}"
    elif way == "initial":
        (item := model.createInitialAssignment()).setSymbol(name)
    else:
        if way == "event":
            model.createEvent().createTrigger().setMath(libsbml.parseL3Formula("time > 1"))
        create = {"rate": "RateRule", "assignment": "AssignmentRule", "event": "EventAssignment"}[way]
        (item := getattr(model, f"create{create}")()).setVariable(name)
    if formula:
        item.setMath(libsbml.parseL3Formula(formula))


def written(folder, document):
    return saved(folder, libsbml.writeSBMLToString(document))


def column_of(folder, document):
    matrix, species, _ = model_in(written(folder, document))
    return {name: value for name, (value,) in zip(species, matrix, strict=True)}


def test_the_factor_of_a_species_overrides_that_of_the_model(tmp_path):
    document, model = chain()
    assert column_of(tmp_path, document) == PLAIN and not read(written(tmp_path, document)).notes
    model.getSpecies("B").setConversionFactor("k")
    assert column_of(tmp_path, document) == {"A": -1, "B": 2000, "C": 0}
    assert "conversion factors: 'B'" in read(written(tmp_path, document)).notes[0]
    model.setConversionFactor("q")
    assert column_of(tmp_path, document) == {"A": -0.5, "B": 2000, "C": 0}


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda model: model.removeParameter("k"), "is not among"),
        (lambda model: model.getParameter("k").unsetValue(), "has no finite number"),
        (lambda model: model.getParameter("k").setConstant(False), "is not marked constant"),
        (lambda model: assign(model, "initial", "k"), "is set by a formula"),
        (lambda model: assign(model, "event", "k"), "is set by a formula"),
    ],
)
def test_a_factor_must_be_a_fixed_number(tmp_path, change, message):
    document, model = chain()
    model.setConversionFactor("k")
    assert column_of(tmp_path, document) == {"A": -1000, "B": 2000, "C": 0}
    change(model)
    assert f"the conversion factor 'k' of 'A' {message}" in refusal(written(tmp_path, document))


@pytest.mark.parametrize("level, version", [(1, 2), (2, 1), (2, 4), (3, 1), (3, 2)])
@pytest.mark.parametrize("way", ["rate", "assignment", "algebraic"])
def test_a_species_that_a_rule_drives_has_no_row(tmp_path, level, version, way):
    document, model = chain(level, version)
    assign(model, way, "C")
    assert column_of(tmp_path, document) == {"A": -1, "B": 2}
    assert "a rule or an event changes have no row: 'C'" in read(written(tmp_path, document)).notes[0]


@pytest.mark.parametrize("level, version", [(2, 1), (3, 2)])
def test_a_reactant_that_an_event_sets_or_that_is_constant_has_no_row(tmp_path, level, version):
    document, model = chain(level, version)
    assign(model, "event", "A")
    assert column_of(tmp_path, document) == {"B": 2, "C": 0}
    for name in "BC":
        model.getSpecies(name).setConstant(True)
    assert column_of(tmp_path, document) == {"C": 0}
    assert "marked constant have no row: 'B'" in read(written(tmp_path, document)).notes[1]


@pytest.mark.parametrize("way", ["rate", "assignment", "algebraic", "event", "initial"])
def test_a_stoichiometry_that_a_formula_sets_is_refused(tmp_path, way):
    document, model = chain()
    assign(model, way, "s", formula=None)
    assert column_of(tmp_path, document) == PLAIN
    document, model = chain()
    assign(model, way, "s")
    assert "the stoichiometry of 'B' is set by a formula" in refusal(written(tmp_path, document))
    model.getSpecies("B").setBoundaryCondition(True)
    assert column_of(tmp_path, document) == {"A": -1, "C": 0}


def test_what_leaves_the_network_alone(tmp_path):
    document, model = chain()
    model.getSpeciesReference("s").setConstant(True)
    model.getSpecies("C").setConstant(True)
    model.getParameter("q").setConstant(False)
    assign(model, "algebraic", "q * s * C")
    assign(model, "initial", "A")
    assign(model, "event", "cell")
    assert column_of(tmp_path, document) == PLAIN


def test_a_net_coefficient_is_rounded_once(tmp_path):
    document, model = chain()
    model.getSpeciesReference("s").setStoichiometry(1000.1)
    reference = model.getReaction("r").createReactant()
    reference.setSpecies("B")
    reference.setStoichiometry(1000)
    assert column_of(tmp_path, document)["B"] == 0.1


def test_a_denominator_of_level_1(tmp_path):
    document, model = chain(1, 2)
    model.getReaction("r").getProduct(0).setDenominator(3)
    assert column_of(tmp_path, document)["B"] == 2 / 3


@pytest.mark.parametrize("package", ["multi", "arrays", "spatial", "comp", "distrib"])
def test_a_required_package(tmp_path, package):
    document, _ = chain(3, 1)
    namespace = f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{package}/version1"'
    text = libsbml.writeSBMLToString(document).replace("<sbml ", f'<sbml {namespace} p:required="true" ')
    if package in ("comp", "distrib"):
        assert model_in(saved(tmp_path, text))[0] == [[-1], [2], [0]]
    else:
        assert f"requires the SBML package '{package}'" in refusal(saved(tmp_path, text))
    if package == "comp":
        parts = '<p:listOfSubmodels><p:submodel p:id="a" p:modelRef="b"/></p:listOfSubmodels></model>'
        assert "submodels" in refusal(saved(tmp_path, text.replace("</model>", parts)))


@pytest.mark.parametrize(
    "old, new",
    [
        ("<listOfReactions>", "<listOfRule/><listOfReactions>"),
        (
            "<listOfReactions>",
            f'<listOfRules><raterule variable="A">{MATH}</raterule></listOfRules><listOfReactions>',
        ),
        ("</model>", "<listOfEvent/></model>"),
        ('id="B"', 'id="B" conversionFactor="k"'),
    ],
    ids=range(4),
)
def test_a_part_that_libsbml_would_drop_is_refused(tmp_path, old, new):
    assert model_in(saved(tmp_path, SBML)) == TOY
    assert "the SBML is not valid" in refusal(saved(tmp_path, SBML.replace(old, new)))
