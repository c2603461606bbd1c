import sys

from extremal.studies.speed.running import main

if __name__ == "__main__":
    sys.exit(main())
