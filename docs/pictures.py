"""Make the pictures of the manual anew, by running the code that they belong to: `python docs/pictures.py`."""

import os
import re
import runpy
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def code(page):
    """Return the Python blocks of a Markdown page as one program."""
    return '\n'.join(re.findall(r'```python\n(.*?)```', page.read_text(encoding='utf-8'), re.DOTALL))


if __name__ == '__main__':
    os.chdir(DOCS)
    for page in DOCS.glob('*.md'):
        if 'savefig' in code(page):
            exec(code(page), {})
    runpy.run_path(str(DOCS.parent / 'examples' / 'quickstart.py'))
