"""No circle of imports hides inside a package, a function or `TYPE_CHECKING`."""

import grimp
import networkx as nx


def test_no_modules_import_each_other():
    package = grimp.build_graph("tgp_top", cache_dir=None)
    imports = {name: package.find_modules_directly_imported_by(name) for name in package.modules}
    circles = nx.strongly_connected_components(nx.DiGraph(imports))
    assert len(imports) > 100 and [circle for circle in circles if len(circle) > 1] == []
