from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for type checkers count too. The package's front is lazy."""
    graph = grimp.build_graph("mssm_dist", cache_dir=None)
    modules = graph.modules - {"mssm_dist"}
    imports = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert set(TopologicalSorter(imports).static_order()) == modules
