from bms_service.cli.main import main

main()
