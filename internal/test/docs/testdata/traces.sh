quote 'vehicle,time' >fleet.csv
# A trace needs a second vehicle and some time.
cat >>fleet.csv <<END
Van 1,2026-03-14 08:01:00,52.5200,13.4050
Van 2,2026-03-14 08:00:00,52.5201,13.4050
Van 2,2026-03-14 08:01:00,52.5201,13.4050
END
prints '^100% +1 .* 100' broadside-sim run --seeds 1 fleet.csv
