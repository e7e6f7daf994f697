import ast
from collections import Counter
from pathlib import Path

import meshtailor


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in Path(meshtailor.__file__).parent.rglob("*.py")]
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
