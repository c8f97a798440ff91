import sys

from batlight.cli.main import main

sys.exit(main())
