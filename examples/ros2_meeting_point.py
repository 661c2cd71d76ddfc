"""A ROS 2 node that is one robot of a paretomesh team, and publishes where the team will meet.

    paretomesh deploy robots --transport ros2 --follow --out fleet
    python ros2_meeting_point.py fleet/agents/scout --ros-args -r __ns:=/scout -p x:=30.0 -p y:=55.0

Publishes   meeting_point  geometry_msgs/PointStamped, each time that the team has agreed on one
Subscribes  priorities     std_msgs/Float64MultiArray: this robot's new priorities, one per agent
Parameters  x, y (where the robot stands, in metres), speed (m/s), frame_id
"""

import asyncio
import contextlib
import signal
import sys
import threading

import numpy as np
import rclpy
from geometry_msgs.msg import PointStamped
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from rclpy.utilities import remove_ros_args
from std_msgs.msg import Float64MultiArray

import paretomesh

TURNING_M = 1.0  # the way that even the shortest trip takes; it also keeps the cost smooth


class MeetingPointNode(Node):
    def __init__(self):
        super().__init__("meeting_point")
        self._position = np.array([self.declare_parameter(axis, 0.0).value for axis in "xy"])
        self._speed = self.declare_parameter("speed", 1.5).value
        self._frame_id = self.declare_parameter("frame_id", "map").value
        # Latched, so that a planner that starts later still learns the point.
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._publisher = self.create_publisher(PointStamped, "meeting_point", latched)

    def travel_time(self, point):
        """This robot's objective. It never leaves this process, and neither does the position."""
        return np.hypot(np.linalg.norm(point - self._position), TURNING_M) / self._speed

    async def take_part(self, folder):
        joining = paretomesh.join(folder, objective=self.travel_time, start=self._position)
        async with joining as member:
            self.create_subscription(
                Float64MultiArray, "priorities", lambda row: self._prefer(member, row.data), 10
            )
            async for _ in member.updates():
                if member.status == "converged":
                    self._publish(*member.x)
                elif member.status:
                    self.get_logger().warning(f"No point is agreed: {member.status}.")

    def _prefer(self, member, priorities):
        """Runs in ROS's thread, which `prefer` allows."""
        try:
            member.prefer(list(priorities))
        except paretomesh.InputError as error:
            self.get_logger().warning(str(error))

    def _publish(self, x, y):
        message = PointStamped()
        message.header.stamp = self.get_clock().now().to_msg()
        message.header.frame_id = self._frame_id
        message.point.x, message.point.y = float(x), float(y)
        self._publisher.publish(message)
        self.get_logger().info(f"The team meets at ({x:.2f}, {y:.2f}).")


async def until_stopped(work):
    task = asyncio.ensure_future(work)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    with contextlib.suppress(asyncio.CancelledError):
        await task


def spin(node):
    with contextlib.suppress(ExternalShutdownException):
        rclpy.spin(node)


def main():
    arguments = remove_ros_args(sys.argv)[1:]
    if len(arguments) != 1:
        sys.exit(__doc__)
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = MeetingPointNode()
    spinner = threading.Thread(target=spin, args=(node,))
    spinner.start()
    try:
        asyncio.run(until_stopped(node.take_part(arguments[0])))
    except paretomesh.ParetomeshError as error:
        sys.exit(f"error: {error}")
    finally:
        rclpy.shutdown()
        spinner.join()


if __name__ == "__main__":
    main()
