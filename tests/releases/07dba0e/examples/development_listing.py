
from botplane.http import routes as all_routes
from botplane.projections import catalog
from botplane.runtime.cli import main
catalog.PROJECTIONS += (UPGRADES,)
all_routes.MODULES += (routes,)
main()
