"""Fail if some of the package's files import each other, even by way of others or for types."""

import graphlib
import sys

import grimp

graph = grimp.build_graph("bms_service")
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    graphlib.TopologicalSorter(imports).prepare()
except graphlib.CycleError as error:
    sys.exit(f"These files import each other: {' > '.join(reversed(error.args[1]))}")
