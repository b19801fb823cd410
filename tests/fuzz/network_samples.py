"""Feeds, roads and lines over three blocks."""

import numpy as np
import pandas as pd
from sample import Sample

import jaxarsw as arsw

BLOCKS = pd.DataFrame({"id": list("abc"), "lon": [13.4, 13.45, 13.45], "lat": [52.5, 52.5, 52.53]})
NODES = "1,13.4,52.5\n2,13.45,52.5\n3,13.45,52.53\n"


def routed(options=None, **files):
    def read(folder):
        paths = {argument: folder / name for argument, name in files.items()}
        minutes = arsw.travel_times(BLOCKS, **paths, **options or {}).minutes
        assert (np.asarray(minutes) >= 0).all()
        return minutes

    return read


FEED = {
    "stops.txt": "stop_id,stop_lat,stop_lon,location_type,parent_station\n"
    "A,52.5,13.4,0,\nB,52.5,13.45,0,S\nB2,52.5,13.451,,S\nC,52.53,13.45,0,\nS,52.5,13.45,1,\n",
    "routes.txt": "route_id,route_type,route_short_name\nU,1,U1\nM,700,\n",
    "trips.txt": "route_id,service_id,trip_id\nU,s,u1\nU,s,u2\nM,t,m1\n",
    "stop_times.txt": "trip_id,stop_id,stop_sequence,arrival_time,departure_time,pickup_type,"
    "drop_off_type,shape_dist_traveled\nu1,A,1,07:10:00,07:10:00,0,,0\nu1,B,2,,,,,3.4\n"
    "u1,C,3,07:20:00,07:21:00,1,0,6.7\nu2,A,1,32:10:00,32:10:00,,,\nu2,B,5,32:15:00,32:15:00,,,\n"
    "m1,B2,0,6:00:00,6:00:00,,,\nm1,C,1,6:09:00,6:09:00,,,\n",
    "calendar.txt": "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,"
    "start_date,end_date\ns,1,1,1,1,1,0,0,20240101,20240301\nt,1,1,1,1,1,1,1,20240101,20240301\n",
    "calendar_dates.txt": "service_id,date,exception_type\ns,20240102,2\nt,20240401,1\n",
    "frequencies.txt": "trip_id,start_time,end_time,headway_secs,exact_times\n"
    "m1,06:00:00,08:00:00,600,0\nm1,08:00:00,25:00:00,900,1\n",
    "transfers.txt": "from_stop_id,to_stop_id,transfer_type,min_transfer_time\n"
    "B,B2,2,120\nB2,B,3,\n",
}


def gtfs():
    zipped = {f"feed.zip!{name}": text for name, text in FEED.items()}
    return [
        Sample(routed(gtfs=""), FEED),
        Sample(routed({"rule": "paper"}, gtfs="feed.zip"), zipped, ("feed.zip!stop_times.txt",)),
    ]


def tntp():
    links = (
        "<NUMBER OF ZONES> 1\n<FIRST THRU NODE> 2\n<NUMBER OF LINKS> 3\n<END OF METADATA>\n"
        "~ Free Flow Time (min)\n~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\t;\n"
        "\t1\t2\t900\t1\t5\t;\n\t2\t3\t900\t1\t4.5\t;\n\t3\t1\t900\t1\t8\t;\n"
    )
    nodes = "Node\tX\tY\t;\n" + NODES.replace(",", "\t")
    return [
        Sample(
            routed({"free_flow": True}, roads="a_net.tntp"),
            {"a_net.tntp": links, "a_node.tntp": nodes},
        )
    ]


def assigned():
    def read(folder):
        roads, trips = (next(folder.glob(name)) for name in ("*net.*", "*trips.*"))
        return arsw.assign(roads, trips, toll_minutes=0.1, distance_minutes=0.1).minutes

    tntp = {
        "a_net.tntp": "<NUMBER OF ZONES> 2\n<FIRST THRU NODE> 3\n<NUMBER OF LINKS> 3\n"
        "1 3 900 1 5 0.15 4 0 2 1 ;\n3 2 900 1 4.5 0.15 4 0 0 1 ;\n1 2 90 1 8 1 2 0 0 1 ;\n",
        "a_node.tntp": NODES.replace(",", " "),
        "a_trips.tntp": "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 505\nOrigin 1\n1 : 5; 2 : 500.0;\n",
    }
    tables = {
        "net.csv": "from_id,to_id,minutes,length,capacity,lanes,class,b,toll,background,connector\n"
        "a,b,5,4000,900,,,1,2,50,no\nb,c,4,3000,,2;3,primary,,,,\na,c,9,800,,,,,,,yes\n",
        "trips.csv": "from_id,to_id,trips\na,b,900\nc,b,400\n",
    }
    return [Sample(read, tntp), Sample(read, tables)]


def link_tables():
    gmns = {
        "link.csv": "link_id,from_node_id,to_node_id,directed,length,free_speed,allowed_uses,"
        "facility_type,geometry_id,geometry\n1,1,2,true,3.4,50,motor,primary,7,\n"
        '2,2,3,false,3.3,30,"bike, auto",primary,,"LINESTRING (13.45 52.5, 13.45 52.53)"\n'
        "3,3,1,1,,30,walk,footway,,\n",
        "node.csv": "node_id,x_coord,y_coord,node_type\n" + NODES.replace("\n", ",signal\n"),
        "config.csv": "short_length,long_length,speed,crs\nmeter,km,kph,4326\n",
        "use_group.csv": 'use_group,uses\nmotor,"car, bus"\n',
        "geometry.csv": 'geometry_id,geometry\n7,"LINESTRING (13.4 52.5, 13.45 52.5)"\n',
    }
    links = {
        "links.csv": "line,from_id,to_id,minutes,mode,oneway,headway\n"
        "U1,1,2,5,subway,no,6\nU1,2,3,,subway,,6\nM,3,1,9,bus,yes,\n",
        "stations.csv": "id,lon,lat\n" + NODES,
    }
    stops = "line,sequence,lon,lat,mode\n" + "".join(f"U1,{row},tram\n" for row in NODES.split())
    return [
        Sample(routed(roads="link.csv"), gmns),
        Sample(routed(lines="links.csv", stations="stations.csv"), links),
        Sample(routed(new_lines="stops.csv"), {"stops.csv": stops}),
    ]


def graphml():
    names = {
        "graph": "crs",
        "node": "x y",
        "edge": "length travel_time highway geometry osmid speed_kph",
    }
    keys = (
        f'<key id="{name}" for="{kind}" attr.name="{name}"/>\n'
        for kind in names
        for name in names[kind].split()
    )
    nodes = (
        '<node id="{}"><data key="x">{}</data><data key="y">{}</data></node>\n'.format(
            *row.split(",")
        )
        for row in NODES.split()
    )
    text = f"""<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
{"".join(keys)}<key id="o" for="edge" attr.name="oneway"><default>True</default></key>
<graph edgedefault="directed"><data key="crs">epsg:4326</data>
{"".join(nodes)}<edge source="1" target="2"><data key="length">3400</data>
<data key="speed_kph">30</data></edge>
<edge source="2" target="3" directed="false"><data key="travel_time">300</data>
<data key="geometry">LINESTRING (13.45 52.5, 13.45 52.53)</data>
<data key="highway">['primary', 'secondary']</data><data key="osmid">7</data></edge>
</graph></graphml>"""
    return [Sample(routed(roads="a.graphml"), {"a.graphml": text})]
