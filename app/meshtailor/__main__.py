import sys

from meshtailor.cli.main import main

sys.exit(main())
