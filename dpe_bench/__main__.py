from dpe_bench.cli import main

main()
