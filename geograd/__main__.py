from geograd.cli import main

raise SystemExit(main())
